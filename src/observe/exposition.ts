import { getHeapStatistics } from 'node:v8';
import { collectDefaultMetrics, type Metric, Registry } from 'prom-client';
import { LATENCY_BOUNDS_MS, type Latencies } from '../base/time/latencies.js';
import type { OperatorMetrics } from '../engine/metrics/operator-metrics.js';
import type { Metrics } from './metrics.js';
import { heldBudgetOf } from './stalled-cell.js';
import type { HeldKeys } from './status.js';

/** A worker counts as not joined once Redis has not answered its polls, ten a second, for this long. */
const SILENT_AFTER_MS = 5000;
/**
 * Default metrics of prom-client that are removed. `nodejs_active_*` breaks Prometheus's naming rules, and the event
 * loop's lag is measured here without a timer that fires every 10 ms.
 */
const UNWANTED_DEFAULTS = /^nodejs_(active_|eventloop_lag)/;

type Labels = Record<string, string>;
/** A series without a value is left out. */
type Series<Value> = [labels: Labels, value: Value | undefined];

/** Collectors of process metrics cannot be stopped, so all workers of a process share them. */
let ofProcess: Registry | undefined;

function processRegistry(): Registry {
  if (ofProcess) return ofProcess;
  ofProcess = new Registry();
  collectDefaultMetrics({ register: ofProcess, eventLoopMonitoringPrecision: 60_000 });
  for (const { name } of ofProcess.getMetricsAsArray())
    if (UNWANTED_DEFAULTS.test(name)) ofProcess.removeSingleMetric(name);
  return ofProcess;
}

/**
 * Renders a worker's metrics in Prometheus's text format. `leftOut` names the metrics that have no value at present.
 * Importing this module loads prom-client.
 */
export async function expose(metrics: Metrics): Promise<{ contentType: string; text: string; leftOut: string[] }> {
  const scrape = new Scrape(Registry.merge([processRegistry()]));
  // Prometheus itself sets the label `job`.
  scrape.registry.setDefaultLabels({ keyloom_job: metrics.plan.name });
  for (const add of [addRecords, addLoad, addHeldKeys, addState, addProcess]) add(scrape, metrics);
  for (const [name, all] of metrics.counts.counters) {
    const counts = [...all.values()];
    scrape.counter(
      `user_${name}`,
      counts[0]!.counter.help,
      counts.map(({ labels, amount }) => [labels, amount]),
    );
  }
  return { contentType: scrape.registry.contentType, text: await scrape.registry.metrics(), leftOut: scrape.leftOut };
}

function addRecords(scrape: Scrape, { plan, sources, sinks, tallies, deadLetters, gauges, commits }: Metrics): void {
  const operatorCounter = (name: string, help: string, read: (operator: OperatorMetrics) => number): void =>
    scrape.counter(name, help, by('operator', tallies, read));
  scrape.counter(
    'source_records',
    'Records read.',
    by('source', sources, ({ records }) => records),
  );
  operatorCounter('messages', 'Attempts at records and messages, retries included.', ({ messages }) => messages);
  operatorCounter('records_emitted', 'Records emitted.', ({ emitted }) => emitted);
  scrape.counter(
    'sink_records',
    'Records delivered.',
    by('sink', sinks, ({ records }) => records),
  );
  operatorCounter('timers_fired', 'Attempts at timers.', ({ timers }) => timers);
  operatorCounter('late_records', 'Records that came too late.', ({ late }) => late);
  operatorCounter(
    'retries',
    'Attempts that failed, and will be retried or handed to onFailure.',
    ({ retries }) => retries,
  );
  scrape.counter('dead_letters', 'Dead letters made.', by('operator', deadLetters, Number));
  scrape.gauge('dead_letters_held', "Dead letters in this worker's key groups.", gauges?.held.deadLetters);
  scrape.gauge(
    'dead_letter_bytes',
    'The size of the dead letters of the whole job.',
    gauges?.control.levels.deadLetters,
  );
  scrape.gauge('dead_letter_limit_bytes', 'The size of dead letters at which sources pause.', plan.maxDeadLetterBytes);
  const failures = by<{ failures: number }, number>('connector', [...sources, ...sinks], ({ failures }) => failures);
  scrape.counter('connector_failures', 'Times that a split, a listing of splits or a sink failed.', failures);
  scrape.counter('commits', 'Commits to Redis.', commits);
}

function addLoad(scrape: Scrape, metrics: Metrics): void {
  const { sources, sinks, steps, tallies, gauges, plan } = metrics;
  const each = <Value>(kind: string, ids: Iterable<string>, read: (id: string) => Value | undefined): Series<Value>[] =>
    Array.from(ids, (id) => [{ kind, id }, read(id)]);
  const busy = (id: string): number => metrics.busyMsOf(id) / 1000;
  scrape.counter('busy_seconds', 'Time that a source, a step or a sink worked.', [
    ...each('source', sources.keys(), busy),
    ...each('step', steps, busy),
    ...each('sink', sinks.keys(), busy),
  ]);
  const paused = by('source', sources, ({ backpressuredMs }) => backpressuredMs / 1000);
  scrape.counter('backpressured_seconds', 'Time that a source was paused because the job was full.', paused);
  scrape.histogram(
    'latency_seconds',
    'From entering the job until a step takes a record up or a sink has written it.',
    [
      ...each('step', steps, (id) => tallies.get(id)!.latencies),
      ...each('sink', sinks.keys(), (id) => sinks.get(id)!.latencies),
    ],
  );
  const waited = (id: string): number | undefined => {
    const health = gauges?.health?.get(id);
    return health && health.oldestWaitingMs / 1000;
  };
  scrape.gauge('oldest_waiting_seconds', 'The age of the oldest message that waits for a step or a sink.', [
    ...each('step', steps, waited),
    ...each('sink', sinks.keys(), waited),
  ]);
  scrape.gauge(
    'failing_keys',
    "Keys of this worker's groups that have been failing for a while, and are still retried.",
    steps.map((id) => [{ operator: id }, gauges?.health?.get(id)?.failingKeys?.count ?? 0]),
  );
  scrape.gauge('backlog_bytes', 'Unprocessed messages of the whole job.', gauges?.control.levels.backlog);
  scrape.gauge('undelivered_output_bytes', 'Undelivered output of the whole job.', gauges?.control.levels.output);
  scrape.gauge(
    'backlog_limit_bytes',
    'The backlog or undelivered output at which sources pause.',
    plan.maxBacklogBytes,
  );
  for (const unit of ['records', 'bytes']) {
    const lags = by('source', sources, ({ lag }) => (lag?.unit === unit ? lag.amount : undefined));
    scrape.gauge(`source_lag_${unit}`, `Unread ${unit} of the splits that this worker reads.`, lags);
  }

  const lagOf = (watermarks: number[]): number | undefined => {
    const lowest = watermarks.reduce((low, watermark) => Math.min(low, watermark), Infinity);
    return Math.abs(lowest) < Number.MAX_VALUE ? (metrics.now() - lowest) / 1000 : undefined;
  };
  const groups = [...(gauges?.engine.groups.values() ?? [])];
  const ofSplits = (id: string): number[] =>
    [...sources.get(id)!.splits].flatMap(({ position: { status, watermark } }) =>
      status === 'idle' || status === 'done' || watermark === -Infinity ? [] : [watermark],
    );
  scrape.gauge('watermark_lag_seconds', 'The clock minus the watermark of a source or a step.', [
    ...each('source', sources.keys(), (id) => lagOf(ofSplits(id))),
    ...each('step', steps, (id) => lagOf(groups.map((group) => group.operators.get(id)!.watermark))),
  ]);
}

function addHeldKeys(scrape: Scrape, metrics: Metrics): void {
  const gauge = (name: string, help: string, read: (held: HeldKeys) => number | undefined): void =>
    scrape.gauge(
      name,
      help,
      metrics.steps.map((id) => {
        const held = metrics.gauges?.health?.get(id)?.heldKeys;
        return [{ operator: id }, (held && read(held)) ?? 0];
      }),
    );
  gauge(
    'held_keys',
    "Keys of this worker's groups that are held, and so have a bound of their own.",
    ({ count }) => count,
  );
  gauge('paused_keys', "Paused keys of this worker's groups for which work waits.", ({ paused }) => paused?.count);
  gauge(
    'rate_limited_keys',
    "Keys of this worker's groups that wait for a rate limit.",
    ({ rateLimited }) => rateLimited?.count,
  );
  gauge('full_keys', "Held keys of this worker's groups that have reached their bound.", ({ full }) => full?.count);
  gauge('held_bytes', "What waits for this worker's held keys outside the backlog.", ({ bytes }) => bytes);
  scrape.gauge(
    'held_limit_bytes',
    "This worker's budget for what waits for held keys.",
    heldBudgetOf(metrics)?.maxBytes,
  );
}

function addState(scrape: Scrape, metrics: Metrics): void {
  const { gauges, plan, cacheLookUps } = metrics;
  scrape.gauge('key_groups', 'Key groups that this worker owns.', gauges?.engine.groups.size ?? 0);
  scrape.gauge('job_key_groups', 'Key groups that the job has.', plan.keyGroups);
  scrape.gauge('state_bytes', "Estimated Redis memory of the state of this worker's groups.", gauges?.held.stateBytes);
  scrape.gauge(
    'timer_keys',
    "Keys of this worker's groups that wait for a timer or an expiry.",
    gauges?.held.timerKeys,
  );
  const stuck = metrics.stuckKeys.reduce((sum, { keys }) => sum + keys, 0);
  scrape.gauge(
    'stuck_keys',
    "Keys of this worker's groups that wait for other code, or whose state is damaged.",
    stuck,
  );
  scrape.gauge('cache_bytes', 'Estimated memory taken by cached state.', gauges?.engine.cache.weight ?? 0);
  scrape.counter('cache_hits', "Look-ups of a key's state that were served from memory.", cacheLookUps.hits);
  scrape.counter('cache_misses', "Look-ups of a key's state that went to Redis.", cacheLookUps.misses);
  scrape.counter('checkpoints', 'Checkpoints coordinated.', by('result', Object.entries(metrics.checkpoints), Number));
  scrape.histogram('checkpoint_duration_seconds', 'How long completed checkpoints took.', [
    [{}, metrics.checkpointTimes],
  ]);
  scrape.counter('checkpoint_uploaded_bytes', 'Checkpoint data uploaded.', metrics.uploadedBytes);
  scrape.gauge('checkpoint_size_bytes', 'What a restore of the newest checkpoint reads.', gauges?.coordinating?.bytes);
  scrape.counter('restores', 'Checkpoints restored.', metrics.restores);
  if (!plan.checkpoint) return;
  scrape.gauge(
    'checkpoint_interval_seconds',
    'The configured time between checkpoints.',
    plan.checkpoint.everyMs / 1000,
  );
  const waitedMs = metrics.now() - (gauges?.coordinating?.changedSince ?? Infinity);
  scrape.gauge(
    'uncheckpointed_seconds',
    'How long changes have waited for a checkpoint to complete.',
    Math.max(0, waitedMs) / 1000,
  );
}

function addProcess(scrape: Scrape, { gauges, loopDelays }: Metrics): void {
  const joined = gauges !== undefined && performance.now() - gauges.control.polledAt < SILENT_AFTER_MS;
  scrape.gauge('joined', 'Whether this worker is in the job and Redis answers it.', Number(joined));
  scrape.histogram('event_loop_delay_seconds', 'How late a timer ran.', [[{}, loopDelays]]);
  const { active } = performance.eventLoopUtilization();
  scrape.counter('event_loop_busy_seconds', 'Time that the event loop was not idle.', active / 1000);
  scrape.gauge('heap_limit_bytes', 'The most that the heap may grow to.', getHeapStatistics().heap_size_limit);
}

/** One series for each of `parts`, with the part's id as the value of `label`. */
function by<Part, Value>(
  label: string,
  parts: Iterable<[string, Part]>,
  read: (part: Part) => Value | undefined,
): Series<Value>[] {
  return Array.from(parts, ([id, part]) => [{ [label]: id }, read(part)]);
}

/** The metrics of one scrape. They are registered with their values, since prom-client's histograms take no weights. */
class Scrape {
  readonly leftOut: string[] = [];

  constructor(readonly registry: Registry) {}

  counter(name: string, help: string, values: number | Series<number>[]): void {
    this.add(`${name}_total`, help, 'counter', samplesOf(values));
  }

  gauge(name: string, help: string, values: number | undefined | Series<number>[]): void {
    this.add(name, help, 'gauge', samplesOf(values));
  }

  histogram(name: string, help: string, series: Series<Latencies>[]): void {
    const values = series.flatMap(([labels, latencies]) => {
      const sample = (suffix: string, value: number, more?: Labels): object => ({
        metricName: `keyloom_${name}_${suffix}`,
        labels: { ...labels, ...more },
        value,
      });
      let count = 0;
      const buckets = latencies!.counts.flatMap((inBucket, at) => {
        count += inBucket;
        const boundMs = LATENCY_BOUNDS_MS[at];
        return at % 2 === 0 ? [sample('bucket', count, { le: boundMs ? String(boundMs / 1000) : '+Inf' })] : [];
      });
      return [...buckets, sample('sum', latencies!.sumMs / 1000), sample('count', count)];
    });
    this.add(name, help, 'histogram', values);
  }

  private add(suffix: string, help: string, type: string, values: object[]): void {
    const metric = { name: `keyloom_${suffix}`, help, type, values, aggregator: 'sum' };
    if (values.length > 0) this.registry.registerMetric({ ...metric, get: () => metric } as unknown as Metric);
    else this.leftOut.push(metric.name);
  }
}

function samplesOf(values: number | undefined | Series<number>[]): object[] {
  const series: Series<number>[] = Array.isArray(values) ? values : [[{}, values]];
  return series.flatMap(([labels, value]) => (value === undefined ? [] : [{ labels: { ...labels }, value }]));
}
