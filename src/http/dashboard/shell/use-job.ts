import { useMemo, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import type { WorkerBody } from '../../bodies.js';
import { get, RequestError, token } from '../api.js';
import { type Polled, usePolled } from '../use-polled.js';

/** Workers publish their metrics reports this often, so faster polling would gain nothing. */
const POLL_MS = 2000;
/** The error codes of a poll while the worker is stopping, and after it has stopped. */
const GONE = new Set(['stopping', 'unreachable']);

/** The job as this page knows it. */
export interface WatchedJob extends Polled<JobStatus> {
  /** The worker that serves the page, which answers without Redis. */
  worker: WorkerBody | undefined;
  /** The job has finished, and its worker has ended since. The last status is then final, not stale. */
  hasEnded: boolean;
  /** Switches to another token, or with `null` to the browser's Basic credentials. */
  signIn(token: string | null): void;
}

/** Polls the job's status. */
export function useJob(): WatchedJob {
  const [worker, setWorker] = useState<WorkerBody>();
  const [signIns, setSignIns] = useState(0);
  const load = useMemo(() => {
    let isWorkerKnown = false;
    const askWorker = async (): Promise<WorkerBody> => {
      const answer = await get<WorkerBody>('worker');
      setWorker(answer);
      return answer;
    };
    return async (): Promise<JobStatus> => {
      if (!isWorkerKnown) await askWorker();
      isWorkerKnown = true;
      try {
        return await get<JobStatus>('status');
      } catch (error) {
        // After a failure, another worker with other tokens may be behind the address, so ask again which worker it is.
        isWorkerKnown = false;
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

/** A worker ends soon after its job has finished, so even a hidden tab must keep polling to see the final status. */
function mayEndSoon({ bounded, state }: JobStatus): boolean {
  return bounded && state !== 'finished';
}
