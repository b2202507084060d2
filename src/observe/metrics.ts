/*
 * The observe folder measures a running job, and turns the measurements into Prometheus metrics, a status and a
 * diagnosis. It must not slow records down, and a reader of the status needs neither the job's code nor a worker.
 *
 * A node is a source, a keyed step or a sink of the job's graph. A period is the second or so between two reports.
 *
 * 1. On each worker, `Metrics` (this file) holds the running totals, with `meters.ts` for sources and sinks and
 * `traffic.ts` for key groups and hot keys. `exposition.ts` renders them for Prometheus.
 * 2. At the end of each period, `health-watch.ts` measures what waits for each node and what fails in it, and
 * `reporter.ts` turns the totals into a metrics report (`report.ts`), which the worker publishes to Redis as JSON.
 * 3. A reader fetches all reports and the job's stored state (`status-inputs.ts`). `assemble.ts` merges them into the
 * public `JobStatus` (`status.ts`), `progress.ts` decides whether each node keeps up, and `diagnosis` looks for causes.
 *
 * Invariants:
 * - Processing a record only increments numbers. Anything that iterates over keys runs once a period or per scrape.
 * - The size of a report does not grow with the number of keys.
 * - `WorkerReport`, `CheckpointReport`, `Topology` and `StatusSample` are stored in Redis and read by other versions,
 *   so their property names never change, and a reader tolerates properties that older versions omit.
 * - Published errors are redacted and truncated, and published keys are truncated.
 */
import { type Count, Counts } from '../actors/counter.js';
import { Latencies } from '../base/time/latencies.js';
import type { CheckpointEnding } from '../checkpoint/checkpointer.js';
import type { ObjectRef } from '../checkpoint/manifest.js';
import type { NewLetter } from '../dispatcher/dead-letter.js';
import { keyGroupOf } from '../dispatcher/key-group.js';
import type { Engine } from '../engine/engine.js';
import { FORGOTTEN } from '../engine/metrics/error-counts.js';
import { OperatorMetrics } from '../engine/metrics/operator-metrics.js';
import { stepOf } from '../streams/definition.js';
import type { JobPlan } from '../streams/plan.js';
import { FailureWindow } from './failure-window.js';
import { errorText, keyText, SinkMeter, SourceMeter } from './meters.js';
import type { CheckpointReport, NodeHealth } from './report.js';
import type { StuckKeys } from './status.js';
import { Traffic } from './traffic.js';

const MAX_UNPUBLISHED_CHECKPOINTS = 50;

/** The measurements that exist only while the worker has a session. */
export interface SessionGauges {
  readonly engine: Engine;
  /** `polledAt` is when Redis last answered, by `performance.now()`. */
  readonly control: {
    readonly polledAt: number;
    readonly levels: { backlog: number; output: number; deadLetters: number };
  };
  /** What the worker's key groups hold in Redis, as last measured. */
  held: { stateBytes: number; deadLetters: number; timerKeys: number };
  /** The health of each node, by its id, as of the end of the last period. */
  health?: ReadonlyMap<string, NodeHealth>;
  /** Checkpoint measurements, which only the coordinator has. Times are by the job's clock. */
  coordinating?: {
    /** Since when changes have been waiting for a checkpoint. Undefined if nothing has changed. */
    changedSince?: number;
    /** When the running checkpoint began. */
    runningSince?: number;
    /** The size of the newest complete checkpoint, and the names of its objects. */
    bytes?: number;
    objects?: Set<string>;
  };
}

/** Everything that one worker measures, across its sessions. Processing a record only increments counters here. */
export class Metrics {
  readonly startedAt: number;
  /** By operator id. */
  readonly tallies: ReadonlyMap<string, OperatorMetrics>;
  readonly sources: ReadonlyMap<string, SourceMeter>;
  readonly sinks: ReadonlyMap<string, SinkMeter>;
  readonly traffic: Traffic;
  /** The counters that the job's own code declares. */
  readonly counts = new Counts();
  /** This map and the next two are keyed by node id. */
  readonly deadLetters = new Map<string, number>();
  readonly failures = new Map<string, FailureWindow>();
  readonly busyMs = new Map<string, number>();
  readonly checkpoints = { completed: 0, abandoned: 0, failed: 0 };
  readonly checkpointTimes = new Latencies();
  readonly loopDelays = new Latencies();
  commits = 0;
  restores = 0;
  uploadedBytes = 0;
  /** The time spent in turns during the current period. */
  turnMs = 0;
  /** By step: the share of its concurrency limit in use, integrated over the current period. */
  readonly awaitedMs = new Map<string, number>();
  /** Checkpoints that have ended and are not published to Redis yet. */
  readonly unpublished: CheckpointReport[] = [];
  /** Undefined between sessions. */
  gauges: SessionGauges | undefined;
  /** The cache hits and misses of earlier sessions, each of which had its own cache. */
  private readonly endedSessionLookUps = { hits: 0, misses: 0 };
  /** By source or operator id: how much of its total working time earlier periods have added to `busyMs`. */
  private readonly attributedMs = new Map<string, number>();
  private periodSince = performance.now();
  /** The keys that were erased since the last `dropErased`, as they would be published. */
  private readonly erased = new Set<string>();
  /** The job record's `erasures` at the last `dropErased`. */
  private erasures = 0;

  constructor(
    readonly plan: JobPlan,
    readonly now: () => number,
  ) {
    this.startedAt = now();
    this.tallies = new Map(Array.from(plan.operators.keys(), (id) => [id, new OperatorMetrics()]));
    this.sources = new Map(Array.from(plan.sources.keys(), (id) => [id, new SourceMeter()]));
    this.sinks = new Map(Array.from(plan.sinks.keys(), (id) => [id, new SinkMeter()]));
    this.traffic = new Traffic(plan.keyGroups);
    for (const id of [...this.sources.keys(), ...this.steps, ...this.sinks.keys()]) {
      this.deadLetters.set(id, 0);
      this.failures.set(id, new FailureWindow(this.tallies.has(id)));
    }
  }

  get steps(): string[] {
    return [...this.tallies.keys()].filter((id) => id === stepOf(id));
  }

  get cacheLookUps(): { hits: number; misses: number } {
    const { hits = 0, misses = 0 } = this.gauges?.engine.cache ?? {};
    return { hits: this.endedSessionLookUps.hits + hits, misses: this.endedSessionLookUps.misses + misses };
  }

  get stuckKeys(): StuckKeys[] {
    const stuck = new Map<string, StuckKeys>();
    for (const { operators } of this.gauges?.engine.groups.values() ?? []) {
      for (const [operator, { stalled }] of operators) {
        for (const { wait, damage, key } of stalled) {
          if (!wait && !damage) continue;
          const step = stepOf(operator);
          const name = `${damage ? 'damaged' : 'waiting'} ${step}`;
          if (!stuck.has(name)) {
            const reason = errorText(damage ?? wait!.reason);
            stuck.set(name, { operator: step, keys: 0, reason, ...(damage && { damagedKey: keyText(key) }) });
          }
          stuck.get(name)!.keys++;
        }
      }
    }
    return [...stuck.values()];
  }

  /** The metrics of all the operators of a step. */
  talliesOf(step: string): OperatorMetrics[] {
    return [...this.tallies].flatMap(([id, operator]) => (stepOf(id) === step ? [operator] : []));
  }

  /** False for an async step, whose keys are generated, one for each record, and mean nothing to users. */
  hasKeys(step: string): boolean {
    return this.plan.operators.get(step)!.kind !== 'async step';
  }

  busyMsOf(id: string): number {
    return this.sinks.get(id)?.workMs ?? this.busyMs.get(id) ?? 0;
  }

  setGauges(gauges: SessionGauges | undefined): void {
    Object.assign(this.endedSessionLookUps, this.cacheLookUps);
    this.gauges = gauges;
  }

  readonly onCounted = (count: Count): void => this.counts.add(count);

  countDeadLetter(operator: string, letter?: Pick<NewLetter, 'key' | 'error' | 'timer' | 'place'>): void {
    // A client may name an actor that does not exist, which must not create a new Prometheus series.
    const id = this.deadLetters.has(stepOf(operator)) ? stepOf(operator) : '(other)';
    addTo(this.deadLetters, id, 1);
    if (letter) this.failures.get(id)?.addDeadLetter(letter);
  }

  /** Notes that this worker has erased a key. The work is left to `dropErased`, since one erasure has many orders. */
  forget(key: string): void {
    this.erased.add(keyText(key));
  }

  /**
   * Drops erased keys and their errors from all that a report is made of, and returns whether there was an erasure. Only
   * a key's owner learns which key that was. So when the job's count of `erasures` changes, every worker also drops the
   * keys of the groups that it no longer owns.
   */
  dropErased(erasures: number): boolean {
    const { erased, gauges, plan } = this;
    const hasNewCount = erasures !== this.erasures;
    if (!hasNewCount && erased.size === 0) return false;
    this.erasures = erasures;
    const isErased = (key: string): boolean =>
      erased.has(keyText(key)) || (hasNewCount && !gauges?.engine.groups.has(keyGroupOf(key, plan.keyGroups)));
    this.traffic.forget(isErased);
    for (const { retryErrors } of this.tallies.values()) retryErrors.forget(isErased);
    for (const window of this.failures.values()) window.forget(isErased);
    for (const health of gauges?.health?.values() ?? []) forgetIn(health, isErased);
    erased.clear();
    return true;
  }

  /** Records, on the coordinator, whether the job has changed since its last checkpoint and whether one is running. */
  noteCheckpointing(isChanged: boolean, isRunning: boolean): void {
    if (!this.gauges) return;
    this.gauges.coordinating ??= {};
    const { coordinating } = this.gauges;
    coordinating.changedSince = isChanged ? (coordinating.changedSince ?? this.now()) : undefined;
    coordinating.runningSince = isRunning ? (coordinating.runningSince ?? this.now()) : undefined;
  }

  countCheckpoint(ending: CheckpointEnding): void {
    const { id, result, durationMs } = ending;
    const startedAt = this.now() - Math.round(durationMs);
    const status: CheckpointReport = {
      id,
      result,
      startedAt,
      durationMs,
      sizeBytes: null,
      uploadedBytes: null,
      error: null,
    };
    const coordinating = this.gauges?.coordinating ?? {};
    coordinating.runningSince = undefined;
    if (ending.result === 'failed') status.error = errorText(ending.error);
    if (ending.result === 'completed') {
      const sizeOf = (objects: ObjectRef[]): number => objects.reduce((sum, { bytes }) => sum + bytes, 0);
      // A new coordinator has not seen the previous checkpoint, but an object's name holds the id of the checkpoint
      // that it was written for.
      const isNew = ({ name }: ObjectRef): boolean =>
        coordinating.objects ? !coordinating.objects.has(name) : Number(name.split('-')[1]) === id;
      status.sizeBytes = sizeOf(ending.objects);
      status.uploadedBytes = sizeOf(ending.objects.filter(isNew));
      coordinating.objects = new Set(ending.objects.map(({ name }) => name));
      coordinating.changedSince = startedAt;
      coordinating.bytes = status.sizeBytes;
      this.checkpointTimes.add(durationMs, 1);
    }
    this.checkpoints[result]++;
    if (this.unpublished.push(status) > MAX_UNPUBLISHED_CHECKPOINTS) this.unpublished.shift();
  }

  /**
   * Adds the period's working time to `busyMs`. A turn serves all steps, so the time spent in turns is divided among
   * them in proportion to their sampled handler times. A step that awaits counts as busy for at least its `awaitedMs`.
   */
  endPeriod(): void {
    const now = performance.now();
    const periodMs = now - this.periodSince;
    const sinceLastPeriod = (id: string, totalMs: number): number => {
      const ms = totalMs - (this.attributedMs.get(id) ?? 0);
      this.attributedMs.set(id, totalMs);
      return ms;
    };
    for (const [id, { workMs }] of this.sources)
      addTo(this.busyMs, id, Math.min(periodMs, sinceLastPeriod(id, workMs)));
    const handlerMs = new Map<string, number>();
    for (const [id, operator] of this.tallies) {
      addTo(handlerMs, stepOf(id), sinceLastPeriod(id, operator.handlerMs));
      operator.sampler.pace();
    }
    const allMs = [...handlerMs.values()].reduce((sum, ms) => sum + ms, 0);
    for (const [id, ms] of handlerMs) {
      addTo(this.busyMs, id, Math.max(ms > 0 ? (this.turnMs * ms) / allMs : 0, this.awaitedMs.get(id) ?? 0));
    }
    this.awaitedMs.clear();
    this.turnMs = 0;
    this.periodSince = now;
  }
}

function forgetIn(health: NodeHealth, isErased: (key: string) => boolean): void {
  const namesErased = (part: { key: string | null } | null | undefined): boolean =>
    typeof part?.key === 'string' && isErased(part.key);
  if (namesErased(health.longestQueue)) health.longestQueue = null;
  if (namesErased(health.failingKeys?.worst)) health.failingKeys = null;
  const { paused, rateLimited, full } = health.heldKeys ?? {};
  for (const queue of [paused?.largest, rateLimited?.largest, full?.largest, health.newlyFull?.example])
    if (namesErased(queue)) Object.assign(queue!, { key: null, error: null });
  for (const waiting of [paused, rateLimited])
    if (waiting && namesErased({ key: waiting.holdsWatermark })) waiting.holdsWatermark = null;
  for (const { commonest } of [health.retries, health.deadLetters])
    if (namesErased(commonest)) Object.assign(commonest!, { error: FORGOTTEN.message, key: null });
}

export function addTo(sums: Map<string, number>, id: string, amount: number): void {
  sums.set(id, (sums.get(id) ?? 0) + amount);
}
