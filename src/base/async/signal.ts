import { setMaxListeners } from 'node:events';

/** Lets loops sleep until something changes. Once `abort` fires, every wait rejects with its reason. */
export class Signal {
  private waiters = new Set<() => void>();

  constructor(private readonly abort: AbortSignal) {
    abort.addEventListener('abort', () => this.raise(), { once: true });
  }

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

/** Node fires a longer timer at once. */
export const MAX_TIMEOUT_MS: number = 2 ** 31 - 1;

/** Waits for `work`, but no longer than until `signal` aborts. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Waits for `work`, but no longer than `ms`, and whether it succeeds or not. Returns whether it ended in time. */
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

/** A controller that is also aborted with its parent. Abort it when done, so that the parent lets go of it. */
export function childOf(parent: AbortSignal): AbortController {
  const child = new AbortController();
  setMaxListeners(0, child.signal);
  const abort = (): void => child.abort(parent.reason);
  if (parent.aborted) abort();
  else parent.addEventListener('abort', abort, { once: true });
  child.signal.addEventListener('abort', () => parent.removeEventListener('abort', abort), { once: true });
  return child;
}
