import { setTimeout as sleep } from 'node:timers/promises';
import { within } from '../base/async/signal.js';
import type { JobStatus } from '../observe/status.js';

/** Long enough for one more poll, since the dashboard polls the status every 2 s. */
const NEXT_POLL_MS = 2500;
/** The job counts as watched for this long after a request for its status. */
const WATCHED_MS = 2 * NEXT_POLL_MS;
const STATUS_TIMEOUT_MS = 1000;

/** Keeps the port open briefly after a bounded job has finished, so that a dashboard sees the final status. */
export class FinishNotice {
  private lastPolledAt = -Infinity;

  noteRequest(url = ''): void {
    if (/^\/v1\/status(\?|$)/.test(url)) this.lastPolledAt = performance.now();
  }

  /**
   * Waits for one more poll if the status was requested recently and the job has finished. Otherwise it does not wait.
   */
  async linger(readStatus: () => Promise<Pick<JobStatus, 'state'>>): Promise<void> {
    if (performance.now() - this.lastPolledAt > WATCHED_MS) return;
    let hasFinished = false;
    const read = async (): Promise<void> => {
      hasFinished = (await readStatus()).state === 'finished';
    };
    await within(STATUS_TIMEOUT_MS, Promise.allSettled([read()]));
    if (hasFinished) await sleep(NEXT_POLL_MS);
  }
}
