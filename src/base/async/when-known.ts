import { types } from 'node:util';

/** Uses what a user's function gave, with a promise only if it gave one. */
export function whenKnown<R>(value: unknown, use: (value: unknown) => R | Promise<R>): R | Promise<R> {
  return hasThen(value) ? Promise.resolve(value).then(use) : use(value);
}

/** A value that throws when it is read, such as a revoked Proxy, is no promise. It fails where it is used. */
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

/** Whether a user's function gave a promise where none can be awaited. Its rejection then does not end the process. */
export function dismissPromise(value: unknown): boolean {
  if (!isThenable(value)) return false;
  // Calling `then` on anything else, such as a query builder, could start its work.
  if (types.isPromise(value)) value.catch(() => {});
  return true;
}
