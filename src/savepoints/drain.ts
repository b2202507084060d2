import { splitTask } from '../dispatcher/tasks.js';
import type { Plan } from '../streams/plan.js';
import { type Committed, type Progress, progressOf } from '../streams/progress.js';
import type { SplitPosition } from '../streams/split-position.js';

/**
 * The progress of a job whose paused sources count as ended. `latestOf` tells where a split has paused: it only ends
 * once `committed` has come that far, since its last records may still be on their way between shards.
 */
export function drainedProgress(
  plan: Plan,
  committed: Committed,
  known: ReadonlyMap<string, ReadonlyMap<string, unknown>>,
  latestOf: (task: string) => SplitPosition,
): Progress {
  const sources = new Map(plan.sources);
  const splits: Committed['splits'] = new Map();
  for (const [id, node] of plan.sources) {
    sources.set(id, { ...node, source: { ...node.source, bounded: true } });
    const ended = [...(known.get(id)?.keys() ?? [])].map((split, at): SplitPosition => {
      const position = committed.splits.get(id)![at]!;
      return position.records === latestOf(splitTask(id, split)).records ? { ...position, status: 'done' } : position;
    });
    splits.set(id, ended);
  }
  return progressOf({ ...plan, sources, bounded: true }, { ...committed, splits });
}
