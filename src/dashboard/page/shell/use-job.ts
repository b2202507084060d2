import { useMemo, useState } from 'preact/hooks';
import type { WorkerBody } from '../../../http/shapes.js';
import type { JobStatus } from '../../../observe/status.js';
import { get, token } from '../api.js';
import { type Polled, usePolled } from '../use-polled.js';

/** Workers publish their figures this often, so asking more often would gain nothing. */
const POLL_MS = 2000;

/** The job as this page knows it. */
export interface WatchedJob extends Polled<JobStatus> {
  /** The worker that serves the page, which answers without Redis. */
  worker: WorkerBody | undefined;
  /** Goes on with another token, or with the browser's. */
  signIn(token: string | null): void;
}

/** Follows the job's status. */
export function useJob(): WatchedJob {
  const [worker, setWorker] = useState<WorkerBody>();
  const [signIns, setSignIns] = useState(0);
  const load = useMemo(() => {
    let isKnown = false;
    return async (): Promise<JobStatus> => {
      // After any failure, another worker with other tokens may be answering.
      if (!isKnown) setWorker(await get<WorkerBody>('worker'));
      isKnown = false;
      const status = await get<JobStatus>('status');
      isKnown = true;
      return status;
    };
  }, [signIns]);
  const signIn = (value: string | null): void => {
    token.set(value);
    setSignIns(signIns + 1);
  };
  return { ...usePolled(load, POLL_MS), worker, signIn };
}
