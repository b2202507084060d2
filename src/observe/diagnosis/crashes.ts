import { counted } from '../../base/describe.js';
import type { Finding } from '../status.js';
import { type MeasuredStatus, time } from './wording.js';

const LOOP_CRASHES = 3;
const LOOP_OVER_MS = 60_000;

/** Reports a crash loop, or a crash with a recorded cause. An occasional kill without one is routine. */
export function crashingWorkers({ crashes, at, state, nodes }: MeasuredStatus): Finding[] {
  if (!crashes || state === 'finished') return [];
  const { count, lastAt, cause, node, work } = crashes;
  const isLoop = count >= LOOP_CRASHES && at - lastAt < LOOP_OVER_MS;
  if (!isLoop && cause === null) return [];
  const detail = [
    `Workers have died ${counted(count, 'time')} in the last 5 minutes, last ${time(Math.max(0, at - lastAt))} ago.`,
    ...(work === null ? [] : [`One was running ${work}.`]),
    cause ?? 'None has said why.',
  ];
  return [
    {
      kind: 'workers-crashing',
      severity: isLoop ? 'critical' : 'warning',
      node: nodes.some(({ id }) => id === node) ? node : null,
      title: isLoop ? 'Workers keep crashing.' : 'A worker has crashed.',
      detail: detail.join(' '),
      advice:
        cause === null
          ? 'Check their memory limit, and whatever else may kill them. If a record is the cause, it becomes a dead letter after a few more crashes.'
          : 'Keep restarting workers: a record that causes this becomes a dead letter after a few crashes. Then mend the code.',
    },
  ];
}
