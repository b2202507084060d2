import { useMemo, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import type { WorkerBody } from '../../bodies.js';
import { get, RequestError, token } from '../api.js';
import { type Polled, usePolled } from '../use-polled.js';

/** Workers publish their figures this often, so asking more often would gain nothing. */
const POLL_MS = 2000;
/** What a poll fails with while a worker ends, and afterwards. */
const GONE = new Set(['stopping', 'unreachable']);

/** The job as this page knows it. */
export interface WatchedJob extends Polled<JobStatus> {
  /** The worker that serves the page, which answers without Redis. */
  worker: WorkerBody | undefined;
  /** The job has finished, and its worker has ended since. The last status is then final, not stale. */
  hasEnded: boolean;
  /** Goes on with another token, or with the browser's. */
  signIn(token: string | null): void;
}

/** Follows the job's status. */
export function useJob(): WatchedJob {
  const [worker, setWorker] = useState<WorkerBody>();
  const [signIns, setSignIns] = useState(0);
  const load = useMemo(() => {
    let isKnown = false;
    const askWorker = async (): Promise<WorkerBody> => {
      const answer = await get<WorkerBody>('worker');
      setWorker(answer);
      return answer;
    };
    return async (): Promise<JobStatus> => {
      if (!isKnown) await askWorker();
      isKnown = true;
      try {
        return await get<JobStatus>('status');
      } catch (error) {
        // After a failure, another worker with other tokens may be answering.
        isKnown = false;
        if ((error as RequestError).code !== 'unavailable') throw error;
        const { state } = await askWorker();
        throw state === 'starting' || state === 'stopping' ? new RequestError(state, (error as Error).message) : error;
      }
    };
  }, [signIns]);
  const signIn = (value: string | null): void => {
    token.set(value);
    setSignIns(signIns + 1);
  };
  const polled = usePolled(load, POLL_MS, mayEndSoon);
  const isGone = polled.error !== undefined && GONE.has(polled.error.code);
  return { ...polled, worker, hasEnded: isGone && polled.value?.state === 'finished', signIn };
}

/** A worker ends soon after its job has finished, so a hidden tab that did not look would never learn of that. */
function mayEndSoon({ bounded, state }: JobStatus): boolean {
  return bounded && state !== 'finished';
}
