import { types } from 'node:util';

/** Calls `use` with the result of a user's function: at once, or after awaiting the result if it is a promise. */
export function whenKnown<R>(value: unknown, use: (value: unknown) => R | Promise<R>): R | Promise<R> {
  return hasThen(value) ? Promise.resolve(value).then(use) : use(value);
}

/**
 * A value that throws when it is read, such as a revoked Proxy, counts as no promise. The error surfaces where the
 * value is used.
 */
function hasThen(value: unknown): boolean {
  try {
    return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
  } catch {
    return false;
  }
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && hasThen(value);
}

/**
 * For the result of a user's function that must be synchronous. Returns whether it is a promise, and if so ignores its
 * rejection.
 */
export function dismissPromise(value: unknown): boolean {
  if (!isThenable(value)) return false;
  // Calling `then` on any other thenable, such as a query builder, could start its work.
  if (types.isPromise(value)) value.catch(() => {});
  return true;
}
