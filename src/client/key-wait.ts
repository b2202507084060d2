import type { ErrorReport } from '../base/describe.js';
import type { Retry } from '../engine/key-cell.js';

/** Why a key's next message or timer does not run. Times are epoch milliseconds. */
export interface KeyWait {
  /** Since when the key has been paused, if it is. */
  pausedAt?: number;
  /** When the key's own `rateLimit` lets its next message or timer start, if that is waiting for it. */
  rateLimitedUntil?: number;
  /**
   * The first waiting message, or the named timer, has failed this often, last with this error, and is tried again at
   * this time. With no failures, it waits for other code. With `next`, no further try follows: `onFailure` is due or
   * running, or the work was skipped and is about to become a dead letter.
   */
  retry?: {
    failures: number;
    at: number;
    timer?: string;
    error?: Omit<ErrorReport, 'stack'>;
    next?: 'on-failure' | 'dead-letter';
  };
}

/** Interprets a cell's stored retry and pause. */
export function keyWaitOf(retry: Retry | undefined, pausedAt: number | undefined, now: number): KeyWait {
  const paused = pausedAt === undefined ? {} : { pausedAt };
  if (!retry) return paused;
  const [failures, at, timer, report, verdict] = retry;
  if (failures === 0 && !verdict) {
    // A wait for the rate limit is stored with the error's place, and a wait for other code without. The former stays
    // stored while the attempt that it waited for runs.
    if (retry.length > 3) return at > now ? { ...paused, rateLimitedUntil: at } : paused;
    if (pausedAt !== undefined) return paused;
  }
  const { stack: _, ...error } = report ?? { name: '', message: '' };
  return {
    ...paused,
    retry: {
      failures,
      at,
      ...(timer !== undefined && { timer }),
      ...(report && { error }),
      ...(verdict && { next: verdict === 'skipped' ? 'dead-letter' : 'on-failure' }),
    },
  };
}
