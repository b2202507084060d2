import type { RestoreProgress } from '../../checkpoint/restore-progress.js';
import type { JobSummary } from '../../worker/membership/summary.js';
import type { WorkerOptions } from '../../worker/options.js';
import type { StampedFile } from './import-hooks.js';
import type { JobOutline } from './run-worker.js';

/** What the supervisor tells a worker process. Options travel by IPC because any user can read a command line. */
export type SupervisorMessage =
  { type: 'load'; file: string; options: WorkerOptions; traceImports: boolean } | { type: 'start' };

/** What a worker process tells the supervisor. */
export type WorkerMessage =
  | { type: 'listening' }
  | { type: 'imported'; files: StampedFile[] }
  | { type: 'loaded'; job: JobOutline }
  | { type: 'restoring'; progress?: RestoreProgress }
  | { type: 'started' }
  | { type: 'crash-headway' }
  | { type: 'halted'; location: string }
  | { type: 'finished'; summary: JobSummary }
  | { type: 'failed'; description: string };
