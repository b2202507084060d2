import type { NodeHealth, Outcomes } from './report.js';
import type { NodeStatus, RecentFailures } from './status.js';

type Merged = Pick<
  NodeStatus,
  'oldestWaitingMs' | 'longestQueue' | 'failingKeys' | 'recentRetries' | 'recentDeadLetters'
>;

/** A node's waiting work and failures over all the workers that have reported them. */
export function mergeHealth(kind: NodeStatus['kind'], parts: NodeHealth[]): Merged {
  const failing = parts.flatMap(({ failingKeys }) => failingKeys ?? []);
  const worst = failing.map((each) => each.worst).sort((a, b) => b.failures - a.failures)[0];
  const waits = parts.map(({ oldestWaitingMs }) => oldestWaitingMs);
  return {
    oldestWaitingMs: kind === 'source' || parts.length === 0 ? null : Math.max(...waits),
    longestQueue: parts.flatMap(({ longestQueue }) => longestQueue ?? []).sort((a, b) => b.bytes - a.bytes)[0] ?? null,
    failingKeys: worst ? { count: failing.reduce((sum, { count }) => sum + count, 0), worst } : null,
    recentRetries: mergeOutcomes(parts.map(({ retries }) => retries)),
    recentDeadLetters: mergeOutcomes(parts.map(({ deadLetters }) => deadLetters)),
  };
}

function mergeOutcomes(parts: Outcomes[]): RecentFailures | null {
  const commonest = parts.flatMap((part) => part.commonest ?? []).sort((a, b) => b.count - a.count)[0];
  if (!commonest) return null;
  const count = parts.reduce((sum, { failed }) => sum + failed, 0);
  const total = parts.reduce((sum, part) => sum + part.total, 0);
  return { count, share: count / total, error: commonest.error, key: commonest.key };
}
