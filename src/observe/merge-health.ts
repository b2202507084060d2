import type { NodeHealth, Outcomes } from './report.js';
import type { FullKeys, HeldKeys, KeyQueue, NodeStatus, RecentFailures, WaitingKeys } from './status.js';

type Merged = Pick<
  NodeStatus,
  'oldestWaitingMs' | 'longestQueue' | 'failingKeys' | 'heldKeys' | 'recentRetries' | 'recentDeadLetters'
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
    heldKeys: mergeHeld(parts.flatMap(({ heldKeys }) => heldKeys ?? [])),
    recentRetries: mergeOutcomes(parts.map(({ retries }) => retries)),
    recentDeadLetters: mergeOutcomes(parts.map(({ deadLetters }) => deadLetters)),
  };
}

const sumOf = <Name extends string>(parts: Record<Name, number>[], name: Name): number =>
  parts.reduce((sum, part) => sum + part[name], 0);
const withLargest = <Part extends { largest: KeyQueue }>(parts: Part[]): Part | undefined =>
  parts.toSorted((a, b) => b.largest.bytes - a.largest.bytes)[0];

function mergeHeld(parts: HeldKeys[]): HeldKeys | null {
  if (parts.length === 0) return null;
  return {
    count: sumOf(parts, 'count'),
    bytes: sumOf(parts, 'bytes'),
    paused: mergeWaiting(parts.flatMap(({ paused }) => paused ?? [])),
    rateLimited: mergeWaiting(parts.flatMap(({ rateLimited }) => rateLimited ?? [])),
    full: mergeFull(parts.flatMap(({ full }) => full ?? [])),
  };
}

function mergeWaiting(parts: WaitingKeys[]): WaitingKeys | null {
  if (parts.length === 0) return null;
  return {
    count: sumOf(parts, 'count'),
    messages: sumOf(parts, 'messages'),
    bytes: sumOf(parts, 'bytes'),
    backlogBytes: sumOf(parts, 'backlogBytes'),
    oldestWaitingMs: Math.max(...parts.map(({ oldestWaitingMs }) => oldestWaitingMs)),
    largest: withLargest(parts)!.largest,
    holdsWatermark: parts.find(({ holdsWatermark }) => holdsWatermark !== null)?.holdsWatermark ?? null,
  };
}

function mergeFull(parts: FullKeys[]): FullKeys | null {
  return parts.length === 0 ? null : { ...withLargest(parts)!, count: sumOf(parts, 'count') };
}

function mergeOutcomes(parts: Outcomes[]): RecentFailures | null {
  const commonest = parts.flatMap((part) => part.commonest ?? []).sort((a, b) => b.count - a.count)[0];
  if (!commonest) return null;
  const count = parts.reduce((sum, { failed }) => sum + failed, 0);
  const total = parts.reduce((sum, part) => sum + part.total, 0);
  return { count, share: count / total, error: commonest.error, key: commonest.key };
}
