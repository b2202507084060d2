/*
 * Finds the bottleneck of a job. A node is blamed only once something falls behind: either the node's `progress` says
 * so, or the job is full, records are old when a step starts on them, or a source has a large lag. Those three signs
 * show sooner than `progress`, and are all that workers of older versions report.
 */
import { isLagging, mostlyDeadLetters, mostlyRetries } from '../progress.js';
import type { Finding, NodeStatus } from '../status.js';
import { backpressureOf, exhaustedBudget, fillsBacklog } from './budgets.js';
import { isFullOfDeadLetters } from './dead-letter-room.js';
import { hotKeyFindings } from './hot-keys.js';
import { isFull } from './storage.js';
import { lagText, type MeasuredStatus, percent, perSecond, size, time } from './wording.js';

const LONG_WAIT_MS = 3000;
const QUEUED_MS = 1000;
const SATURATED = 0.8;

export function loadFindings(job: MeasuredStatus): Finding[] {
  // A worker's first moments go into opening connectors and loading state.
  if (!job.workers.some(({ startedAt, reportedAt }) => reportedAt - startedAt >= LONG_WAIT_MS)) return [];
  // These causes fill a job too, and have findings of their own.
  if (job.stuckKeys.length > 0 || job.redis.some(isFull) || isFullOfDeadLetters(job)) return [];
  const sinks = job.nodes.filter((node) => node.kind === 'sink' && isSlowSink(node, job));
  const slowest = slowStep(job) ?? busiestBehindLag(job);
  // Turns pause once there is far too much output, through no fault of a step.
  const behind = job.nodes.filter(
    ({ kind, progress }) =>
      progress === 'falling-behind' && (kind === 'sink' || (kind === 'step' && exhaustedBudget(job) !== 'outputBytes')),
  );
  const slow = [...new Set([...sinks, ...(slowest ? [slowest] : []), ...behind])].filter(
    ({ progress }) =>
      progress === 'falling-behind' ||
      progress === 'failing' ||
      !(isCatchingUp(job) || (progress === 'catching-up' && !exhaustedBudget(job))),
  );
  const hot = hotKeyFindings(job, slow);
  // A failing node is slow because it fails, and has its own finding with the error.
  const blamed = slow.filter((node) => !isFailing(node));
  return [
    ...hot,
    ...blamed.map((node) =>
      bottleneck(
        node,
        job,
        hot.some((finding) => finding.node === node.id),
      ),
    ),
  ];
}

/**
 * Whether the job is catching up with unbounded input that had piled up. It then runs at full speed, and may well be
 * full.
 */
export function isCatchingUp({ nodes }: MeasuredStatus): boolean {
  const endless = nodes.filter(({ label }) => label === 'source').map(({ progress }) => progress);
  return endless.includes('catching-up') && !endless.includes('falling-behind');
}

const highest = (nodes: NodeStatus[], of: (node: NodeStatus) => number): NodeStatus | undefined =>
  nodes.toSorted((a, b) => of(b) - of(a))[0];

/** Whether work waits for the node itself. Its records may also be old only because a handler upstream is slow. */
const hasQueue = ({ oldestWaitingMs }: NodeStatus): boolean => oldestWaitingMs === null || oldestWaitingMs >= QUEUED_MS;

function isSlowSink(sink: NodeStatus, job: MeasuredStatus): boolean {
  if (sink.waitingBytes === 0) return false;
  if (exhaustedBudget(job) === 'outputBytes')
    return sink.busy >= SATURATED / 2 && sink.waitingBytes >= job.current.outputBytes / 4;
  const upstreamMs = Math.max(
    0,
    ...job.nodes.map(({ kind, latency }) => (kind === 'step' ? (latency?.p50Ms ?? 0) : 0)),
  );
  const checkpointMs = sink.waitsForCheckpoints ? 2 * (job.checkpoints.everyMs ?? 0) : 0;
  return (
    sink.busy >= SATURATED &&
    hasQueue(sink) &&
    (sink.latency === null || sink.latency.p50Ms >= upstreamMs + checkpointMs + LONG_WAIT_MS)
  );
}

function slowStep(job: MeasuredStatus): NodeStatus | undefined {
  const steps = job.nodes.filter(({ kind, waitingBytes }) => kind === 'step' && waitingBytes > 0);
  const late = steps
    .filter(hasQueue)
    .some(({ latency, busy }) => (latency?.p50Ms ?? 0) >= LONG_WAIT_MS && busy >= SATURATED / 2);
  // What waits for a resume or a rate limit says nothing of a step's speed.
  const deliberate = job.nodes.flatMap(({ heldKeys }) => [heldKeys?.paused, heldKeys?.rateLimited]);
  const unintendedBytes = ({ waitingBytes, heldKeys: held }: NodeStatus): number =>
    waitingBytes - (held?.paused?.backlogBytes ?? 0) - (held?.rateLimited?.backlogBytes ?? 0);
  return late || (exhaustedBudget(job) === 'backlogBytes' && !fillsBacklog(job, ...deliberate))
    ? highest(steps, unintendedBytes)
    : undefined;
}

/** Reading and handling share the workers' time, so input can pile up outside a job that is never full. */
function busiestBehindLag(job: MeasuredStatus): NodeStatus | undefined {
  if (job.bounded || exhaustedBudget(job) || job.nodes.some(pausesSources)) return undefined;
  const lagging = job.nodes.filter(isLagging);
  const candidates = lagging.length === 0 ? [] : [...lagging, ...job.nodes.filter(({ kind }) => kind === 'step')];
  return highest(
    candidates.filter(({ busy }) => busy >= SATURATED / 2),
    ({ busy }) => busy,
  );
}

const pausesSources = ({ heldKeys }: NodeStatus): boolean => Boolean(heldKeys?.full?.pausedSources.length);

/** Whether failures explain why a node is slow. Dead letters do not, since making one takes little time. */
const isFailing = (node: NodeStatus): boolean =>
  node.error !== null || node.failingKeys !== null || (mostlyRetries(node) && !mostlyDeadLetters(node));

function bottleneck(node: NodeStatus, job: MeasuredStatus, hasHotKey: boolean): Finding {
  const { id, kind, busy, inPerSecond, waitingBytes, latency, oldestWaitingMs } = node;
  const backpressure = backpressureOf(job);
  const detail = [
    `It is busy ${percent(busy)} of the time and takes ${perSecond(inPerSecond)}.`,
    ...(waitingBytes > 0 ? [`About ${size(waitingBytes)} wait for it.`] : []),
    ...((oldestWaitingMs ?? 0) >= LONG_WAIT_MS ? [`The oldest has waited ${time(oldestWaitingMs!)}.`] : []),
    ...(latency
      ? [`Records are ${time(latency.p50Ms)} old when it ${kind === 'sink' ? 'has written' : 'gets to'} them.`]
      : []),
    ...(backpressure > 0.01 ? [`Sources are paused ${percent(backpressure)} of the time.`] : []),
    ...job.nodes.filter(isLagging).map(({ id, lag }) => `The source '${id}' is ${lagText(lag!)} behind.`),
  ];
  return {
    kind: 'bottleneck',
    severity: inPerSecond === 0 ? 'critical' : 'warning',
    node: id,
    title: `The ${kind} '${id}' is the bottleneck.`,
    detail: detail.join(' '),
    advice: hasHotKey ? 'See to its hot key first: more workers do not speed up one key.' : adviceFor(node, job),
  };
}

function adviceFor(
  { kind, busy, retriesPerSecond, inPerSecond, longestQueue }: NodeStatus,
  { workers }: MeasuredStatus,
): string {
  if (kind === 'sink') {
    return 'Find out why the system that it writes to is slow, or write to it in larger batches. More workers do not help, since a sink has one writer for each shard.';
  }
  if (kind === 'source') {
    return 'Make its decoding and the map and filter steps after it cheaper, or give it more splits and add workers: one worker reads a split.';
  }
  if (retriesPerSecond > 0.1 * inPerSecond) {
    return 'Many of its attempts fail, and their keys wait for a retry. Mend the cause, which the log shows, or shorten its retry delay.';
  }
  if (longestQueue && busy < SATURATED / 2) {
    return "Each key's messages run one at a time, and come faster than its handler finishes. Speed up what the handler awaits, use more keys, or move the call to mapAsync. More workers or concurrency do not help.";
  }
  if (workers.some(({ busy }) => busy >= SATURATED)) {
    return 'The workers have no processor time to spare. Add workers, or take a CPU profile of one to see what its handlers spend it on.';
  }
  return "The workers have time to spare, so it is waiting for something. Raise its concurrency, add workers, or speed up what its handlers await; if they await nothing, look at Redis's latency and the cache hits.";
}
