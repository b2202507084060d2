import { useEffect, useState } from 'preact/hooks';
import type { RequestError } from './api.js';

/** What repeated loading has given so far. */
export interface Polled<T> {
  /** The newest answer, which is kept when later tries fail. */
  value?: T;
  /** When that came, by the browser's clock. */
  at?: number;
  /** Why the newest try failed. */
  error?: RequestError;
  /** Whether the answer is recent, and nothing has failed since. */
  live: boolean;
}

/** How long after the next answer was due the last one stops counting as live. */
const GRACE_MS = 5000;
const MIN_RETRY_MS = 4000;

/**
 * Loads now, and again `everyMs` after each answer, so that requests never pile up. It rests after a refused token, and
 * while the tab is hidden unless `mustFollow` holds for the last answer. A new `load` starts afresh.
 */
export function usePolled<T>(load: () => Promise<T>, everyMs: number, mustFollow?: (value: T) => boolean): Polled<T> {
  const [polled, setPolled] = useState<Polled<T>>({ live: false });
  useEffect(() => {
    const ended = new AbortController();
    let next: number | undefined;
    let expiry: number | undefined;
    let resting = false;

    const poll = async (): Promise<void> => {
      resting = false;
      try {
        const value = await load();
        if (ended.signal.aborted) return;
        setPolled({ value, at: Date.now(), live: true });
        clearTimeout(expiry);
        expiry = window.setTimeout(() => setPolled((last) => ({ ...last, live: false })), everyMs + GRACE_MS);
        pollAfter(everyMs, mustFollow?.(value));
      } catch (thrown) {
        if (ended.signal.aborted) return;
        const error = thrown as RequestError;
        setPolled((last) => ({ ...last, error, live: false }));
        if (error.code !== 'unauthorized') pollAfter(Math.max(everyMs, MIN_RETRY_MS));
      }
    };
    const pollAfter = (ms: number, evenIfHidden = false): void => {
      next = window.setTimeout(() => {
        resting = document.hidden && !evenIfHidden;
        if (!resting) void poll();
      }, ms);
    };

    document.addEventListener('visibilitychange', () => resting && !document.hidden && void poll(), ended);
    void poll();
    return () => {
      ended.abort();
      clearTimeout(next);
      clearTimeout(expiry);
    };
  }, [load, everyMs]);
  return polled;
}
