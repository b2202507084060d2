import { type Policy, policyOf } from '../actors/policy.js';
import { SetupError } from '../base/errors.js';
import { checkFunction } from '../base/settings.js';

/** The policy of steps whose function depends only on its input, so that a retry would fail in the same way. */
export const ONE_ATTEMPT: Policy = policyOf({ retry: { attempts: 1 } }, 'a step');

/**
 * Whether a function was declared `async`. Throws if the value is not a function. It looks at the constructor, which a
 * bound function shares with its original.
 */
export function isAsync(apply: unknown, what: string): boolean {
  return (checkFunction(apply, what) as object).constructor.name.startsWith('Async');
}

/** Refuses an async function. `step` is the name of the method that was given it. */
export function checkSynchronous<F>(apply: F, step: string): F {
  if (isAsync(apply, `The function given to ${step}()`)) {
    throw new SetupError(`${step}() takes a synchronous function; use mapAsync() or process() for async work.`);
  }
  return apply;
}

/**
 * Refuses async functions and generators. Windows call users' functions in the middle of a state update, which cannot
 * be suspended.
 */
export function checkPlainFunction<F>(apply: F, what: string): F {
  if (!isAsync(apply, what) && (apply as object).constructor.name !== 'GeneratorFunction') return apply;
  throw new SetupError(
    `${what} must return its value at once: it can be neither async nor a generator. Follow the window with mapAsync() or flatMap().`,
  );
}
