import type { JobStatus, WorkerStatus } from '../../../observe/status.js';
import { NONE } from '../format.js';

/** A worker as people know it: by its host and process. */
export function workerName({ id, host, pid }: WorkerStatus): string {
  return host === '' ? `joining (${id.slice(0, 8)})` : `${host} · ${pid}`;
}

/** The name of the worker with that session. */
export function ownerName({ workers }: JobStatus, id: string | null): string {
  const owner = workers.find((worker) => worker.id === id);
  return owner ? workerName(owner) : NONE;
}
