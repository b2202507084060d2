/*
 * The cli/run folder is what `keyloom run` does around a worker: processes, signals, reloading and progress.
 *
 * `runWorker` (this file) loads a job file and runs one worker in this process. With `--workers`, `supervisor.ts` forks
 * `worker-process.ts`, which calls `runWorker`, and replaces processes that die; `worker-messages.ts` is their
 * protocol. With `--watch`, `watch.ts` starts a supervisor for each version of the code, and `imports.ts`,
 * `import-hooks.js` and `watched-files.ts` find the files to watch. All three ways report to a `RunObserver`, from
 * which `progress.ts` draws the status line and `summary.ts` prints the ending.
 *
 * Invariants:
 * - No worker process outlives its supervisor, even if that is killed.
 * - Of a supervisor's processes only the first gets `fresh`, and the others start after it.
 * - Under `--watch`, two versions of the code never run the job at once.
 * - Options reach worker processes by IPC, never on a command line, where any user could read them.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { onRestoreProgress, type RestoreProgress } from '../../checkpoint/restore-progress.js';
import { dedicateProcess } from '../../worker/crashes/dedicated-process.js';
import type { JobSummary } from '../../worker/membership/summary.js';
import type { WorkerOptions } from '../../worker/options.js';
import { loadJobFile, servicesOf } from '../job-file.js';
import type { StampedFile } from './import-hooks.js';
import { whenAborted } from './signals.js';

/** What is known of a job once its file is loaded. */
export interface JobOutline {
  name: string;
  endsWithInput: boolean;
}

/** Receives the progress of a run, whether that has one process or several. */
export interface RunObserver {
  /**
   * Gets files that the job has imported. Imports are traced only if this method exists, and only in a supervisor's
   * workers.
   */
  imported?(files: StampedFile[]): void;
  /** The worker starts once this has resolved. */
  loaded(job: JobOutline): void | Promise<void>;
  restoring?(progress: RestoreProgress | undefined): void;
  started?(): void;
  /** The job has been stopped with the savepoint at `location`. This comes before a `finished` that it causes. */
  halted(location: string): void;
  finished(summary: JobSummary): void;
}

/** How long a stop waits for a worker that is still starting. It may already hold leases, which it should release. */
const START_GRACE_MS = 2000;

/** Runs a job file in this process, until its input is done or `stop` aborts. Rejects if the worker fails. */
export async function runWorker(
  file: string,
  options: WorkerOptions,
  observer: RunObserver,
  stop: AbortSignal,
): Promise<void> {
  const stopRequested = whenAborted(stop);
  const loaded = await Promise.race([loadJobFile(file), stopRequested]);
  if (!loaded) return;
  const { job } = loaded;
  await Promise.race([observer.loaded({ name: job.name, endsWithInput: job.endsWithInput }), stopRequested]);
  if (stop.aborted) return;
  const services = (await Promise.race([servicesOf(loaded, file), stopRequested])) ?? undefined;
  if (stop.aborted) return;

  dedicateProcess();
  onRestoreProgress((progress) => observer.restoring?.(progress));
  const { start } = await import('../../index.js');
  const worker = await Promise.race([
    start(job, { ...options, services }),
    stopRequested.then(() => sleep(START_GRACE_MS, undefined)),
  ]);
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
