import { useEffect, useState } from 'preact/hooks';
import type { RequestError } from './api.js';

/** The results of polling so far. */
export interface Polled<T> {
  /** The newest response, which is kept when later polls fail. */
  value?: T;
  /** When `value` arrived, in epoch milliseconds by the browser's clock. */
  at?: number;
  /** Why the newest poll failed, if it did. */
  error?: RequestError;
  /** Whether `value` is recent, and no poll has failed since. */
  live: boolean;
}

/** How long the next response may be overdue before the last one stops counting as live. */
const GRACE_MS = 5000;
const MIN_RETRY_MS = 4000;

/**
 * Calls `load` now, and again `everyMs` after each response, so that requests never pile up. Polling stops when the
 * token is refused. It pauses while the tab is hidden, unless `pollsWhileHidden` returns true for the last response. A
 * new `load` function restarts it.
 */
export function usePolled<T>(
  load: () => Promise<T>,
  everyMs: number,
  pollsWhileHidden?: (value: T) => boolean,
): Polled<T> {
  const [polled, setPolled] = useState<Polled<T>>({ live: false });
  useEffect(() => {
    const ended = new AbortController();
    let pollTimer: number | undefined;
    let staleTimer: number | undefined;
    let isPaused = false;

    const poll = async (): Promise<void> => {
      isPaused = false;
      try {
        const value = await load();
        if (ended.signal.aborted) return;
        setPolled({ value, at: Date.now(), live: true });
        clearTimeout(staleTimer);
        staleTimer = window.setTimeout(() => setPolled((last) => ({ ...last, live: false })), everyMs + GRACE_MS);
        pollAfter(everyMs, pollsWhileHidden?.(value));
      } catch (thrown) {
        if (ended.signal.aborted) return;
        const error = thrown as RequestError;
        setPolled((last) => ({ ...last, error, live: false }));
        if (error.code !== 'unauthorized') pollAfter(Math.max(everyMs, MIN_RETRY_MS));
      }
    };
    const pollAfter = (ms: number, evenIfHidden = false): void => {
      pollTimer = window.setTimeout(() => {
        isPaused = document.hidden && !evenIfHidden;
        if (!isPaused) void poll();
      }, ms);
    };

    document.addEventListener('visibilitychange', () => isPaused && !document.hidden && void poll(), ended);
    void poll();
    return () => {
      ended.abort();
      clearTimeout(pollTimer);
      clearTimeout(staleTimer);
    };
  }, [load, everyMs]);
  return polled;
}
