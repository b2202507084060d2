import { type Policy, policyOf } from '../actors/policy.js';
import { SetupError } from '../base/errors.js';
import { checkFunction } from '../base/settings.js';

/** For steps that only run a function of their input, which would fail the same way again. */
export const ONE_ATTEMPT: Policy = policyOf({ retry: { attempts: 1 } }, 'a step');

/** Throws for what is no function. It goes by the prototype, which a bound function shares with its original. */
export function isAsync(apply: unknown, what: string): boolean {
  return (checkFunction(apply, what) as object).constructor.name.startsWith('Async');
}

export function checkSynchronous<F>(apply: F, step: string): F {
  if (isAsync(apply, `The function given to ${step}()`)) {
    throw new SetupError(`${step}() takes a synchronous function; use mapAsync() or process() for async work.`);
  }
  return apply;
}

/** Windows call users' functions in the middle of a change to their state, which cannot wait. */
export function checkPlainFunction<F>(apply: F, what: string): F {
  if (!isAsync(apply, what) && (apply as object).constructor.name !== 'GeneratorFunction') return apply;
  throw new SetupError(
    `${what} must return its value at once: it can be neither async nor a generator. Follow the window with mapAsync() or flatMap().`,
  );
}
