import { setTimeout as sleep } from 'node:timers/promises';
import { within } from '../base/async/signal.js';
import type { JobStatus } from '../observe/status.js';

/** The dashboard asks for the status every 2 s. */
const NEXT_POLL_MS = 2500;
const WATCHED_MS = 2 * NEXT_POLL_MS;
const READ_MS = 1000;

/** Lets whoever polls the status learn that the job has finished, before its worker's port closes. */
export class FinishNotice {
  private askedAt = -Infinity;

  noteRequest(url = ''): void {
    if (/^\/v1\/status(\?|$)/.test(url)) this.askedAt = performance.now();
  }

  /** Waits out one more poll if the job has finished and is being watched. Otherwise it costs nothing. */
  async linger(readStatus: () => Promise<Pick<JobStatus, 'state'>>): Promise<void> {
    if (performance.now() - this.askedAt > WATCHED_MS) return;
    let hasFinished = false;
    const read = async (): Promise<void> => {
      hasFinished = (await readStatus()).state === 'finished';
    };
    await within(READ_MS, Promise.allSettled([read()]));
    if (hasFinished) await sleep(NEXT_POLL_MS);
  }
}
