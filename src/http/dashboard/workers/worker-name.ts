import type { JobStatus, WorkerStatus } from '../../../observe/status.js';
import { NONE } from '../format.js';

/** A process's host and pid. */
export function processName({ host, pid }: { host: string; pid: number }): string {
  return `${host} · ${pid}`;
}

/** A worker's host and pid, or its session id until its first metrics report. */
export function workerName(worker: WorkerStatus): string {
  return worker.host === '' ? `joining (${worker.id.slice(0, 8)})` : processName(worker);
}

/** The name of the worker whose session id is `id`. */
export function ownerName({ workers }: JobStatus, id: string | null): string {
  const owner = workers.find((worker) => worker.id === id);
  return owner ? workerName(owner) : NONE;
}
