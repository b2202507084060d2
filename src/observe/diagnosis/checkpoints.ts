import { counted } from '../../base/describe.js';
import type { Finding } from '../status.js';
import { type MeasuredStatus, size, time } from './wording.js';

/** A single checkpoint may be slow for writing a new base. */
const SLOW_IN_A_ROW = 3;
const CRITICAL_FAILURES = 3;
const STUCK_AFTER_MS = 10_000;
const RECENT_MS = 600_000;

export function checkpointFindings(job: MeasuredStatus): Finding[] {
  const failure = failing(job);
  const finding = failure ?? (job.state === 'running' ? slow(job) : undefined);
  return finding ? [finding] : [];
}

function failing({ checkpoints }: MeasuredStatus): Finding | undefined {
  const tries = checkpoints.history.filter(({ result }) => result !== 'abandoned');
  const completedAt = tries.findIndex(({ result }) => result === 'completed');
  const failures = completedAt < 0 ? tries.length : completedAt;
  if (failures === 0 || tries[0]!.id <= (checkpoints.completed ?? 0)) return undefined;
  return {
    kind: 'failing-checkpoints',
    severity: failures >= CRITICAL_FAILURES ? 'critical' : 'warning',
    node: null,
    title: failures === 1 ? 'The last checkpoint failed.' : `The last ${counted(failures, 'checkpoint')} failed.`,
    detail: `Until one completes, exactly-once sinks get nothing, and new state is only in Redis. The last error: ${tries[0]!.error}`,
    advice:
      'Check that every worker can write to the checkpoint store, and that it has room. If they time out, raise checkpoint.timeout.',
  };
}

function slow({ checkpoints: { everyMs, running, history }, at }: MeasuredStatus): Finding | undefined {
  if (everyMs === null) return undefined;
  const last = history.filter(({ result }) => result === 'completed').slice(0, SLOW_IN_A_ROW);
  const runningMs = running ? at - running.startedAt : 0;
  const isStuck = runningMs > Math.max(SLOW_IN_A_ROW * everyMs, STUCK_AFTER_MS);
  const wereSlow =
    last.length === SLOW_IN_A_ROW &&
    last.every(({ durationMs }) => durationMs > everyMs) &&
    at - last[0]!.startedAt - last[0]!.durationMs < RECENT_MS;
  if (!isStuck && !wereSlow) return undefined;
  const seen = isStuck
    ? `Checkpoint ${running!.id} has been running for ${time(runningMs)}`
    : `The last three took ${last.map(({ durationMs }) => time(durationMs)).join(', ')}, and the newest uploaded ${size(last[0]!.uploadedBytes ?? 0)}`;
  return {
    kind: 'slow-checkpoints',
    severity: 'warning',
    node: null,
    title: `Checkpoints take longer than their interval of ${time(everyMs)}.`,
    detail: `${seen}. Exactly-once output waits that long, and workers are uploading all the time.`,
    advice:
      'Raise checkpoint.every, use a faster or nearer store, keep less state, or add workers, which share the upload.',
  };
}
