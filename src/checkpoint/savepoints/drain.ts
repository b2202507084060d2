import type { JobPlan } from '../../streams/plan.js';
import { type CommittedPositions, type Progress, progressOf } from '../../streams/progress.js';
import type { SplitPosition } from '../../streams/split-position.js';

/**
 * The progress of a draining job, whose paused sources count as ended. `latest` has the positions at which the same
 * splits paused. A split counts as done only once `committed` has reached that position, since its last records may
 * still be in a relay log.
 */
export function drainedProgress(
  plan: JobPlan,
  committed: CommittedPositions,
  latest: CommittedPositions['splits'],
): Progress {
  const sources = new Map(plan.sources);
  const splits: CommittedPositions['splits'] = new Map();
  for (const [id, node] of plan.sources) {
    sources.set(id, { ...node, source: { ...node.source, bounded: true } });
    const ended = (committed.splits.get(id) ?? []).map(
      (position, at): SplitPosition =>
        position.records === latest.get(id)![at]!.records ? { ...position, status: 'done' } : position,
    );
    splits.set(id, ended);
  }
  return progressOf({ ...plan, sources, bounded: true }, { ...committed, splits });
}
