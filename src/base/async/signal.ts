/*
 * The base/async folder has the small pieces of control flow that Node's promises lack.
 *
 * This file is about waiting and cancelling: `Signal` is a condition variable, and the functions bound a wait by an
 * `AbortSignal` or a timeout. `deferred.ts` makes a promise that is settled from outside, `in-order.ts` is a mutex, and
 * `when-known.ts` deals with user functions that may or may not return a promise.
 *
 * A wait that is cut short does not cancel the work that it waited for, and a later rejection of that work is never
 * left unhandled, since that would end the process.
 */
import { setMaxListeners } from 'node:events';

/**
 * A condition variable: lets loops sleep until something changes. Once `abort` fires, every wait rejects with its
 * reason.
 */
export class Signal {
  private waiters = new Set<() => void>();

  constructor(private readonly abort: AbortSignal) {
    abort.addEventListener('abort', () => this.raise(), { once: true });
  }

  /** Wakes all that are waiting. A raise is not remembered for those that wait later. */
  raise(): void {
    if (this.waiters.size === 0) return;
    const { waiters } = this;
    this.waiters = new Set();
    for (const wake of waiters) wake();
  }

  /** Resolves at the next `raise`, or after `timeoutMs`. */
  async next(timeoutMs?: number): Promise<void> {
    this.abort.throwIfAborted();
    await new Promise<void>((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiters.delete(wake);
        resolve();
      };
      const timer = timeoutMs === undefined ? undefined : setTimeout(wake, Math.min(timeoutMs, MAX_TIMEOUT_MS));
      this.waiters.add(wake);
    });
    this.abort.throwIfAborted();
  }

  async until(condition: () => unknown): Promise<void> {
    while (!condition()) await this.next();
  }
}

/** The longest delay that `setTimeout` takes. Node fires a timer with a longer delay at once. */
export const MAX_TIMEOUT_MS: number = 2 ** 31 - 1;

/** Settles as `work` does, or rejects with the signal's reason if `signal` aborts first. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Waits up to `ms` for `work` to settle, and ignores its result or error. Returns whether it settled in time. */
export function within(ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.min(Math.max(ms, 0), MAX_TIMEOUT_MS), false);
    const end = (): void => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(end, end);
  });
}

/** A controller that is also aborted with its parent. Abort it when done, to remove its listener from the parent. */
export function childOf(parent: AbortSignal): AbortController {
  const child = new AbortController();
  setMaxListeners(0, child.signal);
  const abort = (): void => child.abort(parent.reason);
  if (parent.aborted) abort();
  else parent.addEventListener('abort', abort, { once: true });
  child.signal.addEventListener('abort', () => parent.removeEventListener('abort', abort), { once: true });
  return child;
}
