import type { JobStatus, WorkerStatus } from '../../../observe/status.js';
import { NONE } from '../format.js';

/** A process as people know it. */
export function processName({ host, pid }: { host: string; pid: number }): string {
  return `${host} · ${pid}`;
}

/** A worker's process, or its session until it has said which process it is. */
export function workerName(worker: WorkerStatus): string {
  return worker.host === '' ? `joining (${worker.id.slice(0, 8)})` : processName(worker);
}

/** The name of the worker with that session. */
export function ownerName({ workers }: JobStatus, id: string | null): string {
  const owner = workers.find((worker) => worker.id === id);
  return owner ? workerName(owner) : NONE;
}
