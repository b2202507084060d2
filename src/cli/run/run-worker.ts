import { setTimeout as sleep } from 'node:timers/promises';
import { onRestoreProgress, type RestoreProgress } from '../../checkpoint/restore-progress.js';
import { dedicateProcess } from '../../worker/crashes/dedicated.js';
import type { JobSummary } from '../../worker/membership/summary.js';
import type { WorkerOptions } from '../../worker/options.js';
import { loadJob } from '../job-file.js';
import type { StampedFile } from './import-hooks.js';
import { whenAborted } from './signals.js';

/** What is known of a job once its file is loaded. */
export interface JobOutline {
  name: string;
  endsWithInput: boolean;
}

/** How a run, in this process or in several, tells of its progress. */
export interface RunObserver {
  /** Files that the job has imported. They are traced only if this is there, and only by a supervisor's workers. */
  imported?(files: StampedFile[]): void;
  /** The worker starts once this has resolved. */
  loaded(job: JobOutline): void | Promise<void>;
  restoring?(progress: RestoreProgress | undefined): void;
  started?(): void;
  /** The job has been stopped with the savepoint at `location`. This comes before a `finished` that it causes. */
  halted(location: string): void;
  finished(summary: JobSummary): void;
}

/** How long a stop waits for a worker that is still starting, which may by then hold leases to hand over. */
const START_GRACE_MS = 2000;

/** Runs a job file in this process, until its input is done or `stop` aborts. Rejects if the worker fails. */
export async function runWorker(
  file: string,
  options: WorkerOptions,
  observer: RunObserver,
  stop: AbortSignal,
): Promise<void> {
  const stopRequested = whenAborted(stop);
  const job = await Promise.race([loadJob(file), stopRequested]);
  if (!job) return;
  await Promise.race([observer.loaded({ name: job.name, endsWithInput: job.endsWithInput }), stopRequested]);
  if (stop.aborted) return;

  dedicateProcess();
  onRestoreProgress((progress) => observer.restoring?.(progress));
  const { start } = await import('../../index.js');
  const worker = await Promise.race([start(job, options), stopRequested.then(() => sleep(START_GRACE_MS, undefined))]);
  if (!worker) return;
  observer.started?.();

  // A failure is reported by `stopped`; `finished` also rejects for an ordinary stop.
  const halted = worker.stopped.then(
    () => worker.savepoint && observer.halted(worker.savepoint),
    () => {},
  );
  const finished = worker.finished.then(
    async (summary) => {
      if (worker.savepoint) await halted;
      observer.finished(summary);
    },
    () => {},
  );
  await Promise.race([stopRequested, worker.stopped, ...(job.endsWithInput ? [finished] : [])]).finally(() =>
    worker.stop(),
  );
  await Promise.all([worker.stopped, halted, finished]);
}
