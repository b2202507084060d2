import { counted, show } from '../../describe.js';
import type { Finding, HotKey, NodeStatus } from '../status.js';
import { isFull } from './storage.js';
import { type Figures, percent, perSecond, size, time } from './wording.js';

/*
 * Batches grow with the load, so a node can be at work all the time and still keep up. A node is therefore only blamed
 * once something falls behind: the job is full, records wait, or a source's lag is long.
 */
const LONG_WAIT_MS = 3000;
const FULL_SHARE = 0.8;
const BACKPRESSURED = 0.3;
const SATURATED = 0.8;
const LONG_LAG_SECONDS = 10;
const LONG_LAG_BYTES = 16 * 1024 * 1024;
const HOT_SHARE = 0.25;
const LONG_QUEUE = 500;

export function loadFindings(job: Figures): Finding[] {
  // A worker's first moments go into opening connectors and loading state.
  if (!job.workers.some(({ startedAt, reportedAt }) => reportedAt - startedAt >= LONG_WAIT_MS)) return [];
  // These fill a job too, and have findings of their own.
  if (job.stuckKeys.length > 0 || job.redis.some(isFull)) return [];
  const sinks = job.nodes.filter((node) => node.kind === 'sink' && node.error === null && isSlowSink(node, job));
  const slowest = slowStep(job) ?? busiestBehindLag(job);
  const hot = job.hotKeys.filter(
    ({ operator, share, waiting }) => waiting >= LONG_QUEUE || (operator === slowest?.id && share >= HOT_SHARE),
  );
  return [
    ...hot.slice(0, 3).map(hotKey),
    ...[...sinks, ...(slowest ? [slowest] : [])].map((node) =>
      bottleneck(
        node,
        job,
        hot.some(({ operator }) => operator === node.id),
      ),
    ),
  ];
}

const backpressureOf = ({ nodes }: Figures): number => Math.max(0, ...nodes.map(({ backpressure }) => backpressure));
const highest = (nodes: NodeStatus[], of: (node: NodeStatus) => number): NodeStatus | undefined =>
  nodes.toSorted((a, b) => of(b) - of(a))[0];

/** Which of the two budgets is holding the job back, if any. One reading can be a burst, so it takes two. */
function fullOf(job: Figures): 'backlogBytes' | 'outputBytes' | undefined {
  const { current, history, maxBacklogBytes } = job;
  const recent = [...history.slice(-2), current];
  const level = (budget: 'backlogBytes' | 'outputBytes'): number =>
    recent.reduce((sum, sample) => sum + sample[budget], 0);
  const budget = level('outputBytes') > level('backlogBytes') ? 'outputBytes' : 'backlogBytes';
  const stays = recent.length > 1 && recent.every((sample) => sample[budget] >= FULL_SHARE * maxBacklogBytes);
  return stays || (backpressureOf(job) >= BACKPRESSURED && current[budget] > 0) ? budget : undefined;
}

function isSlowSink(sink: NodeStatus, job: Figures): boolean {
  if (sink.waitingBytes === 0) return false;
  if (fullOf(job) === 'outputBytes')
    return sink.busy >= SATURATED / 2 && sink.waitingBytes >= job.current.outputBytes / 4;
  const upstreamMs = Math.max(
    0,
    ...job.nodes.map(({ kind, latency }) => (kind === 'step' ? (latency?.p50Ms ?? 0) : 0)),
  );
  const checkpointMs = sink.waitsForCheckpoints ? 2 * (job.checkpoints.everyMs ?? 0) : 0;
  return (
    sink.busy >= SATURATED && (sink.latency === null || sink.latency.p50Ms >= upstreamMs + checkpointMs + LONG_WAIT_MS)
  );
}

function slowStep(job: Figures): NodeStatus | undefined {
  const steps = job.nodes.filter(({ kind, waitingBytes }) => kind === 'step' && waitingBytes > 0);
  const late = steps.some(({ latency, busy }) => (latency?.p50Ms ?? 0) >= LONG_WAIT_MS && busy >= SATURATED / 2);
  return late || fullOf(job) === 'backlogBytes' ? highest(steps, ({ waitingBytes }) => waitingBytes) : undefined;
}

/** Reading and handling share the workers' time, so input can pile up outside a job that is never full. */
function busiestBehindLag(job: Figures): NodeStatus | undefined {
  if (job.bounded || fullOf(job)) return undefined;
  const lagging = job.nodes.filter(isLagging);
  const candidates = lagging.length === 0 ? [] : [...lagging, ...job.nodes.filter(({ kind }) => kind === 'step')];
  return highest(
    candidates.filter(({ busy }) => busy >= SATURATED / 2),
    ({ busy }) => busy,
  );
}

function isLagging({ lag, inPerSecond }: NodeStatus): boolean {
  if (lag === null || inPerSecond === 0) return false;
  return lag.amount >= (lag.unit === 'bytes' ? LONG_LAG_BYTES : LONG_LAG_SECONDS * inPerSecond);
}

function bottleneck(node: NodeStatus, job: Figures, hasHotKey: boolean): Finding {
  const { id, kind, busy, inPerSecond, waitingBytes, latency } = node;
  const backpressure = backpressureOf(job);
  const detail = [
    `It is busy ${percent(busy)} of the time and takes ${perSecond(inPerSecond)}.`,
    ...(waitingBytes > 0 ? [`About ${size(waitingBytes)} wait for it.`] : []),
    ...(latency
      ? [`Records are ${time(latency.p50Ms)} old when it ${kind === 'sink' ? 'has written' : 'gets to'} them.`]
      : []),
    ...(backpressure > 0.01 ? [`Sources are paused ${percent(backpressure)} of the time.`] : []),
    ...job.nodes.filter(isLagging).map(({ id, lag }) => {
      return `The source '${id}' is ${lag!.unit === 'bytes' ? size(lag!.amount) : counted(lag!.amount, 'record')} behind.`;
    }),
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

function adviceFor({ kind, retriesPerSecond, inPerSecond }: NodeStatus, { workers }: Figures): string {
  if (kind === 'sink') {
    return 'Find out why the system that it writes to is slow, or write to it in larger batches. More workers do not help, since a sink has one writer for each shard.';
  }
  if (kind === 'source') {
    return 'Make its decoding and the map and filter steps after it cheaper, or give it more splits and add workers: one worker reads a split.';
  }
  if (retriesPerSecond > 0.1 * inPerSecond) {
    return 'Many of its attempts fail, and their keys wait for a retry. Mend the cause, which its dead letters show, or shorten its retry delay.';
  }
  if (workers.some(({ busy }) => busy >= SATURATED)) {
    return 'The workers have no processor time to spare. Add workers, or take a CPU profile of one to see what its handlers spend it on.';
  }
  return "The workers have time to spare, so it is waiting for something. Raise its concurrency, add workers, or speed up what its handlers await; if they await nothing, look at Redis's latency and the cache hits.";
}

function hotKey({ operator, key, share, perSecond: rate, waiting }: HotKey): Finding {
  return {
    kind: 'hot-key',
    severity: 'warning',
    node: operator,
    title: `The key ${show(key)} gets more records than '${operator}' can handle for one key.`,
    detail: `It gets ${percent(share)} of the step's records, ${perSecond(rate)}.${waiting > 1 ? ` ${counted(waiting, 'record')} of it are waiting.` : ''}`,
    advice:
      "One key's records run one at a time on one worker. If it is a placeholder, such as an empty id, filter it out. Otherwise spread it over several keys with a suffix, and combine their results in a second step.",
  };
}
