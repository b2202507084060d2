import { setTimeout as sleep } from 'node:timers/promises';
import { Signal } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { InvariantError } from '../../base/invariants.js';
import type { Engine } from '../../engine/engine.js';
import { sampleOf } from '../../observe/assemble.js';
import { HealthWatch } from '../../observe/health-watch.js';
import { measureGroups } from '../../observe/measure.js';
import { addTo, type SessionGauges } from '../../observe/metrics.js';
import type { WorkerReport } from '../../observe/report.js';
import { Reporter } from '../../observe/reporter.js';
import { type Topology, topologyOf } from '../../observe/topology.js';
import { TroubleLog } from '../../observe/trouble-log.js';
import { CLOCK_INDEX, eventIndexOf } from '../../state/tables.js';
import { Fenced } from '../../storage/redis/link.js';
import type { Shards } from '../../storage/redis/shards.js';
import { stepOf } from '../../streams/definition.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/** How often the event loop's delay, backpressure and pending handlers are probed. */
const PROBE_MS = 100;
/** How often a report is published. */
const PERIOD_MS = 1000;
/** How often the coordinator also publishes a sample, which sums up all workers' reports. */
const PERIODS_PER_SAMPLE = 2;
const MEASURE_EVERY_MS = 3000;

/**
 * Measures a session, and publishes its metrics to Redis for the status and the dashboard. No error here ends the
 * session, except a broken invariant.
 */
export class Observer {
  private readonly gauges: SessionGauges;
  private readonly reporter: Reporter;
  private readonly health: HealthWatch;
  private readonly troubleLog: TroubleLog;
  private readonly topology: Topology;
  private readonly shards: Shards;
  private readonly reportDue: Signal;
  /** The job's count of erasures at the last publication. */
  private heardErasures = 0;
  private periods = 0;
  private sampledInPeriod = 0;
  /** The other workers' latest reports. Only the coordinator has them. */
  private others: WorkerReport[] | undefined;
  private measured = { at: -Infinity, commits: -1 };
  private hasWarned = false;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    private readonly engine: Engine,
  ) {
    const { metrics, signal } = scope;
    this.gauges = { engine, control, held: { stateBytes: 0, deadLetters: 0, timerKeys: 0 } };
    metrics.setGauges(this.gauges);
    signal.addEventListener('abort', () => metrics.setGauges(undefined), { once: true });
    this.reporter = new Reporter(metrics);
    this.health = new HealthWatch(metrics, this.gauges);
    this.troubleLog = new TroubleLog(scope.log);
    this.topology = topologyOf(scope.plan);
    this.shards = scope.shards();
    this.reportDue = new Signal(signal);
  }

  start(): void {
    this.scope.supervise(this.probe());
    this.scope.supervise(this.keepPublishing());
  }

  /** Publishes at once, so that the last checkpoints and records of a run are not left out. */
  async publishLast(): Promise<void> {
    this.endPeriod(0);
    await this.guarded(() => this.publish(true));
  }

  /** The job's count of erasures, as far as this session knows it. It only rises within a generation. */
  private get erasures(): number {
    return Math.max(this.heardErasures, this.control.record.erasures);
  }

  private dropErased(): boolean {
    // Until the session has heard the count, it is 0 and would seem to have changed.
    return (this.control.record.phase !== '' || this.erasures > 0) && this.scope.metrics.dropErased(this.erasures);
  }

  private endPeriod(loopDelayMs: number): void {
    const { metrics } = this.scope;
    const now = performance.now();
    try {
      this.troubleLog.tellRetries(metrics, now);
      const health = this.health.endPeriod(now);
      this.gauges.health = health;
      for (const step of metrics.steps) this.troubleLog.tellWaiting(step, health.get(step)!, now);
    } catch (error) {
      this.gauges.health = undefined;
      this.warnOnce(error);
    }
    this.reporter.endPeriod(loopDelayMs);
  }

  /**
   * Probes, and ends each period. This loop is separate from publishing, so that metrics go on while Redis is
   * unreachable.
   */
  private async probe(): Promise<never> {
    const { scope, control, engine, gauges } = this;
    const { metrics, signal } = scope;
    let periodSince = performance.now();
    let longestDelayMs = 0;
    for (;;) {
      const since = performance.now();
      await sleep(PROBE_MS, undefined, { signal });
      const elapsedMs = performance.now() - since;
      metrics.loopDelays.add(elapsedMs - PROBE_MS, 1);
      longestDelayMs = Math.max(longestDelayMs, elapsedMs - PROBE_MS);
      for (const source of metrics.sources.values()) {
        if (control.backpressure.isFull && source.splits.size > 0) source.backpressuredMs += elapsedMs;
      }
      for (const { operator, pending } of engine.runtimes.values()) {
        if (pending > 0)
          addTo(metrics.awaitedMs, stepOf(operator.id), (elapsedMs * pending) / operator.policy.concurrency);
      }
      // A client deletes a report that names an erased key, so the next one is published at once.
      if (this.dropErased()) this.reportDue.raise();
      if (since + elapsedMs - periodSince < PERIOD_MS - PROBE_MS / 2) continue;
      if (!control.isCoordinator) gauges.coordinating = undefined;
      for (const source of metrics.sources.values()) for (const split of source.splits) void split.askLag();
      this.endPeriod(longestDelayMs);
      periodSince = performance.now();
      longestDelayMs = 0;
      this.periods++;
      this.reportDue.raise();
    }
  }

  private async keepPublishing(): Promise<never> {
    for (;;) {
      await this.guarded(() => this.publish(this.periods - this.sampledInPeriod >= PERIODS_PER_SAMPLE));
      await this.guarded(() => this.measure());
      await this.reportDue.next();
    }
  }

  /** Redis refuses a report that was made before the newest erasure. It is then made once more. */
  private async publish(withSample: boolean, mayRepeat = true): Promise<void> {
    const { scope, control, topology } = this;
    const { erasures } = this;
    this.dropErased();
    const report = this.reporter.report();
    const { backlog: backlogBytes, output: outputBytes } = control.levels;
    const levels = { at: scope.clock.now(), backlogBytes, outputBytes };
    // A new coordinator makes no sample until it has received the other workers' reports.
    const sample = withSample && this.others && sampleOf(topology, [report, ...this.others], levels);
    if (sample) this.sampledInPeriod = this.periods;
    const { isCoordinator } = control;
    const answer = await this.shards.home.run('publish-metrics', {
      session: scope.session,
      report: toJson(report),
      topology: sample || this.periods === 0 ? toJson(topology) : undefined,
      sample: sample ? toJson(sample) : undefined,
      checkpoints: scope.metrics.unpublished.splice(0).map(toJson),
      erasures,
    });
    this.others = isCoordinator ? answer.others.map((each) => JSON.parse(each)) : undefined;
    this.heardErasures = answer.erasures;
    if (answer.erasures > erasures && mayRepeat) await this.publish(false, false);
  }

  /**
   * Measures how much the owned key groups store in Redis. This is skipped if there has been no commit since last time.
   */
  private async measure(): Promise<void> {
    const { metrics, plan } = this.scope;
    if (metrics.commits === this.measured.commits || performance.now() < this.measured.at + MEASURE_EVERY_MS) return;
    const groups = [...this.engine.groups.keys()];
    this.measured = { at: groups.length > 0 ? performance.now() : -Infinity, commits: metrics.commits };
    const eventIndexes = [...plan.operators].flatMap(([id, { fed }]) => (fed ? [eventIndexOf(id)] : []));
    const sizes = await measureGroups(this.shards, groups, [CLOCK_INDEX, ...eventIndexes]);
    for (const name of ['stateBytes', 'deadLetters', 'timerKeys'] as const) {
      this.gauges.held[name] = sizes.reduce((sum, size) => sum + size[name], 0);
    }
  }

  private async guarded(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.warnOnce(error);
    }
  }

  private warnOnce(error: unknown): void {
    if (error instanceof InvariantError) this.scope.supervise(Promise.reject(error));
    if (this.scope.signal.aborted || error instanceof Fenced || error instanceof InvariantError || this.hasWarned)
      return;
    this.hasWarned = true;
    this.scope.log.warn(`This worker's figures are missing from the status: ${messageOf(error)}`);
  }
}

/** Rounds numbers to three decimals, which keeps the stored reports short. */
function toJson(value: unknown): string {
  return JSON.stringify(value, (_, item) => (typeof item === 'number' ? Math.round(item * 1000) / 1000 : item));
}
