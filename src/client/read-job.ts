import { setTimeout as sleep } from 'node:timers/promises';
import { childOf, MAX_TIMEOUT_MS, unlessAborted } from '../base/async/signal.js';
import { TimeoutError } from '../base/errors.js';
import { type Duration, positiveMs } from '../base/time/duration.js';
import { Fenced } from '../storage/redis/link.js';
import { type JobView, POLL_INTERVAL_MS } from './job-view.js';
import { DEFAULT_TIMEOUT_MS } from './request-sender.js';

/** How long to wait for the job. */
export interface WaitOptions {
  /** After this long, the promise rejects with a `TimeoutError`. The default is 30 s. */
  timeout?: Duration;
  /** Stops waiting. */
  signal?: AbortSignal;
}

/**
 * Refreshes the view of the job and then runs `read`, retrying both while the job is being restored. `what` names the
 * data in the error of a timeout.
 */
export async function readJob<T>(
  job: JobView,
  what: string,
  { timeout = DEFAULT_TIMEOUT_MS, signal }: WaitOptions,
  read: () => Promise<T>,
): Promise<T> {
  const timeoutMs = Math.min(positiveMs(timeout, 'The timeout'), MAX_TIMEOUT_MS);
  const waiting = childOf(signal ?? job.signal);
  const timer = setTimeout(() => {
    const message = `Reading the ${what} of the job '${job.name}' timed out: Redis is out of reach, or the job is being restored.`;
    waiting.abort(Object.assign(new TimeoutError(message), { code: 'unavailable' }));
  }, timeoutMs);
  try {
    for (;;) {
      try {
        // A restore may have changed the key groups or shards, and with the old layout a key would seem to be empty.
        if (await unlessAborted(job.refresh(), waiting.signal)) return await unlessAborted(read(), waiting.signal);
      } catch (error) {
        if (!(error instanceof Fenced)) throw error;
      }
      await unlessAborted(sleep(POLL_INTERVAL_MS), waiting.signal);
    }
  } finally {
    clearTimeout(timer);
    waiting.abort(null);
  }
}
