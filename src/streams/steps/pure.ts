import { types } from 'node:util';
import { type Policy, policyOf } from '../../actors/policy.js';
import { SetupError } from '../../errors.js';
import { checkFunction } from '../../settings.js';

/** For steps that only run a function of their input, which would fail the same way again. */
export const ONE_ATTEMPT: Policy = policyOf({ retry: { attempts: 1 } }, 'a step');

export function checkSynchronous<F>(apply: F, step: string): F {
  if (types.isAsyncFunction(checkFunction(apply, `The function given to ${step}()`))) {
    throw new SetupError(`${step}() takes a synchronous function; use mapAsync() or process() for async work.`);
  }
  return apply;
}
