/*
 * Decides whether each source, step and sink keeps up, before the diagnosis looks for a cause. Being busy proves
 * nothing, since batches grow with the load, and a step that awaits can fall behind while it is hardly busy at all.
 * What counts is whether a node's attempts succeed, and whether the oldest work that waits for it is old and the queue
 * is not shrinking. Each worker's part of a node is evaluated separately, and the worst result stands.
 */
import type { NodeHealth, NodeReport } from './report.js';
import type { JobStatus, NodeStatus, RecentFailures } from './status.js';
import type { Topology } from './topology.js';

const NOTICEABLE_WAIT_MS = 3000;
/**
 * A node falls behind once its oldest work has waited `GROWING_WAIT_MS` while the queue grows, or `LONG_WAIT_MS` while
 * the queue does not shrink.
 */
const GROWING_WAIT_MS = 10_000;
const LONG_WAIT_MS = 60_000;
/** A few messages behind one slow handler are no sign of overload. */
const MIN_GROWING_QUEUE = 10;
const LONG_LAG_SECONDS = 10;
const LONG_LAG_BYTES = 16 * 1024 * 1024;
const GROWING_LAG = { records: 1000, bytes: 1024 * 1024 };
const FAILING_SHARE = 0.5;
const MIN_RETRIES = 20;
const MIN_DEAD_LETTERS = 3;
/** The share of time that a source must be paused for the job to count as full. */
export const BACKPRESSURED = 0.3;
/** Failures in a row from which a key's trouble counts as persistent: as many as the default retry policy allows. */
export const PERSISTENT_FAILURES = 5;

/** A node's status before its progress is evaluated. */
export type MeasuredNode = Omit<NodeStatus, 'progress'>;
type Progress = NodeStatus['progress'];
type Pace = Extract<Progress, 'keeping-up' | 'catching-up' | 'falling-behind'>;

/** The progress of each node, by its id. */
export function progressOfNodes(
  nodes: MeasuredNode[],
  topology: Topology,
  reportsOfNode: (id: string) => Pick<NodeReport, 'health'>[],
): Map<string, Progress> {
  const healthOf = (id: string): NodeHealth[] => reportsOfNode(id).flatMap(({ health }) => health ?? []);
  const sources = nodes.filter(({ kind }) => kind === 'source');
  const ofSources = new Map(
    sources.map((source) => [source, worstOf(healthOf(source.id).map((part) => paceOfSource(source, part)))]),
  );
  const isReplaying = [...ofSources.values()].includes('catching-up');
  const isHeldBack = !isReplaying && sources.some(({ backpressure }) => backpressure >= BACKPRESSURED);

  const paceOf = (node: MeasuredNode, part: NodeHealth): Pace => {
    const isSink = node.kind === 'sink';
    // A sink's records have aged on their way to it, and while they waited for a checkpoint.
    const checkpointMs = node.waitsForCheckpoints ? 2 * (topology.checkpointEveryMs ?? 0) : 0;
    const unavoidableMs = isSink ? upstreamDelayMs(node.id, nodes, topology.edges) + checkpointMs : 0;
    const pace = paceOfQueue({
      ...part,
      oldestWaitingMs: part.oldestWaitingMs - unavoidableMs,
      waiting: isSink ? Infinity : part.waiting,
      // A queue that shrinks only because the sources are paused does not mean that the node is catching up.
      amountTrend: isHeldBack && part.amountTrend === 'falling' ? 'level' : part.amountTrend,
    });
    // Old input is read as fast as the job takes it, so it queues up inside while the job as a whole catches up.
    const isWorking = node.inPerSecond > 0 && node.longestQueue === null;
    return pace === 'falling-behind' && isReplaying && isWorking ? 'catching-up' : pace;
  };
  return new Map(
    nodes.map((node): [string, Progress] => {
      const parts = healthOf(node.id);
      if (isFailing(node)) return [node.id, 'failing'];
      if (parts.length === 0) return [node.id, null];
      const pace = ofSources.get(node) ?? worstOf(parts.map((part) => paceOf(node, part)));
      const isIdle = node.inPerSecond + node.timersPerSecond + node.waitingBytes + node.backpressure === 0;
      return [node.id, pace === 'keeping-up' && isIdle ? 'idle' : pace];
    }),
  );
}

/** Whether a step or a sink keeps up with the work that waits for it on one worker. */
export function paceOfQueue({
  oldestWaitingMs,
  waiting,
  ageTrend,
  amountTrend,
}: Pick<NodeHealth, 'oldestWaitingMs' | 'waiting' | 'ageTrend' | 'amountTrend'>): Pace {
  const isShrinking = amountTrend === 'falling' || ageTrend === 'falling';
  if (isShrinking && oldestWaitingMs >= NOTICEABLE_WAIT_MS) return 'catching-up';
  if (oldestWaitingMs < GROWING_WAIT_MS) return 'keeping-up';
  // Work that is old when a worker first sees it has piled up while no worker ran.
  if (ageTrend === 'unknown') return 'catching-up';
  const isGrowing = ageTrend === 'rising' && amountTrend === 'rising' && waiting >= MIN_GROWING_QUEUE;
  return isGrowing || oldestWaitingMs >= LONG_WAIT_MS ? 'falling-behind' : 'keeping-up';
}

/** Whether a source keeps up with its input. Bounded input does not grow, so a bounded source never falls behind. */
function paceOfSource(source: MeasuredNode, { amountTrend }: NodeHealth): Pace {
  const { label, lag, inPerSecond, backpressure } = source;
  if (!lag?.amount || amountTrend === 'unknown') return 'keeping-up';
  if (label === 'bounded source') return 'catching-up';
  const isGrowing = amountTrend === 'rising' && lag.amount >= GROWING_LAG[lag.unit];
  // `isLagging` cannot tell how long a lag takes to read if it is in bytes or the rate is 0, so growth or backpressure
  // decides then.
  const isBehind =
    isLagging(source) ||
    (isGrowing && (lag.unit === 'bytes' || inPerSecond === 0)) ||
    (inPerSecond === 0 && backpressure >= BACKPRESSURED);
  if (!isBehind) return 'keeping-up';
  return amountTrend === 'falling' ? 'catching-up' : 'falling-behind';
}

/** Whether a source that is being read has a large lag. */
export function isLagging({ lag, inPerSecond }: MeasuredNode): boolean {
  if (lag === null || inPerSecond === 0) return false;
  return lag.amount >= (lag.unit === 'bytes' ? LONG_LAG_BYTES : LONG_LAG_SECONDS * inPerSecond);
}

const mostly = (failures: RecentFailures | null, minCount: number): boolean =>
  failures !== null && failures.count >= minCount && failures.share >= FAILING_SHARE;

export const mostlyRetries = ({ recentRetries }: MeasuredNode): boolean => mostly(recentRetries, MIN_RETRIES);
export const mostlyDeadLetters = ({ recentDeadLetters }: MeasuredNode): boolean =>
  mostly(recentDeadLetters, MIN_DEAD_LETTERS);

function isFailing(node: MeasuredNode): boolean {
  return node.error !== null || node.failingKeys !== null || mostlyRetries(node) || mostlyDeadLetters(node);
}

function worstOf(paces: Pace[]): Pace {
  return (['falling-behind', 'catching-up'] as const).find((pace) => paces.includes(pace)) ?? 'keeping-up';
}

/** The id of this node, and those of all nodes whose records reach it through streams. */
export function upstreamOf(id: string, edges: JobStatus['edges']): Set<string> {
  const upstream = new Set([id]);
  for (const each of upstream)
    for (const { from, to, kind } of edges) if (to === each && kind === 'stream') upstream.add(from);
  return upstream;
}

/** The longest delay that a step upstream of this sink may have added to its records. */
function upstreamDelayMs(sink: string, nodes: MeasuredNode[], edges: JobStatus['edges']): number {
  const upstream = upstreamOf(sink, edges);
  const steps = nodes.filter(({ id, kind }) => kind === 'step' && upstream.has(id));
  return Math.max(
    0,
    ...steps.map(({ latency, oldestWaitingMs }) => Math.max(latency?.p99Ms ?? 0, oldestWaitingMs ?? 0)),
  );
}
