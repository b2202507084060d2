import { ErrorCounts } from '../engine/metrics/error-counts.js';
import { stepOf } from '../streams/definition.js';
import { sourcesFeeding } from '../streams/plan.js';
import { JobLimitWatch } from './deliberate-waits.js';
import type { WorkTotals } from './failure-window.js';
import { KeyQueues } from './key-queues.js';
import { MailboxWaits, type SharedWait } from './mailbox-waits.js';
import type { Metrics, SessionGauges } from './metrics.js';
import type { NodeHealth } from './report.js';
import { stalledCellsOf } from './stalled-cell.js';
import { trendOf } from './trend.js';

/** A trend is taken over this many periods, of about a second each. */
const TREND_READINGS = 30;
/** The factor by which a step's recent handler time decays in each period. */
const DECAY = 0.9;
const NO_KEYS = { waiting: 0, longestQueue: null, failingKeys: null };

/** Measures, once a period, how much work waits for each node on this worker, and how much of its work fails. */
export class HealthWatch {
  /** By step. */
  private readonly queues = new Map<string, KeyQueues>();
  private readonly mailboxes = new MailboxWaits();
  /** By node id: one reading per period, since the last period in which nothing waited for the node. */
  private readonly readings = new Map<string, { ageMs: number; amount: number }[]>();
  /** By step: its handlers' total time at the end of the last period, and a decaying sum of their recent time. */
  private readonly handlerMs = new Map<string, { total: number; recent: number }>();

  constructor(
    private readonly metrics: Metrics,
    private readonly session: SessionGauges,
  ) {}

  /** Returns the health of each node by its id. `at` is by `performance.now()`. */
  endPeriod(at: number): Map<string, NodeHealth> {
    const { metrics, session } = this;
    const now = metrics.now();
    const health = new Map<string, NodeHealth>();
    const ofConnector = (id: string, records: number, ageMs: number, amount: number): NodeHealth => ({
      ...NO_KEYS,
      oldestWaitingMs: ageMs,
      ...this.trends(id, ageMs, amount),
      ...metrics.failures
        .get(id)!
        .endPeriod(at, { attempts: 0, input: records, timers: 0, output: 0 }, new ErrorCounts()),
    });
    for (const [id, { records, rejected, lag }] of metrics.sources)
      health.set(id, ofConnector(id, records + rejected, 0, lag?.amount ?? 0));
    for (const [id, sink] of metrics.sinks) {
      const ageMs = sink.oldestWaitingMs(now);
      health.set(id, ofConnector(id, sink.records, ageMs, ageMs && session.control.levels.output));
    }
    const shared = this.mailboxes.measure(session.engine.groups.values(), now);
    const costliest = this.costliestStep() ?? (shared.oldestWaitingMs > 0 ? stepOf(shared.firstOperator() ?? '') : '');
    for (const id of metrics.steps) health.set(id, this.ofStep(id, id === costliest ? shared : undefined, at, now));
    return health;
  }

  /**
   * `shared` is the wait in the mailboxes, if this step is blamed for it. The longer of that and its keys' wait counts.
   */
  private ofStep(id: string, shared: SharedWait | undefined, at: number, now: number): NodeHealth {
    const { metrics, session } = this;
    const operator = metrics.tallies.get(id)!;
    const { messages, timers, emitted, retries, timerRetries, retryErrors } = operator;
    const { bytes, ...stalled } = this.queuesOf(id).measure(stalledCellsOf(metrics, id), messages + timers, now);
    const isShared = shared !== undefined && shared.oldestWaitingMs > stalled.oldestWaitingMs;
    const { oldestWaitingMs, waiting } = isShared ? shared : stalled;
    operator.retryErrors = new ErrorCounts();
    const totals: WorkTotals = {
      attempts: messages + timers,
      input: messages - (retries - timerRetries),
      timers: timers - timerRetries,
      output: emitted,
    };
    const amount = oldestWaitingMs === 0 ? 0 : isShared ? session.control.levels.backlog : bytes;
    const health: NodeHealth = {
      ...stalled,
      oldestWaitingMs,
      waiting,
      ...this.trends(id, oldestWaitingMs, amount),
      ...metrics.failures.get(id)!.endPeriod(at, totals, retryErrors),
    };
    if (metrics.hasKeys(id)) return health;
    const { failingKeys, longestQueue, retries: retried } = health;
    for (const part of [failingKeys?.worst, longestQueue, retried.commonest]) if (part) part.key = null;
    return health;
  }

  private queuesOf(step: string): KeyQueues {
    if (!this.queues.has(step)) {
      const { plan } = this.metrics;
      const { waiting, jobRate } = plan.operators.get(step)!.operator.policy;
      const refuses = waiting?.refuses ?? false;
      const pausedSources = refuses ? [] : [...sourcesFeeding(plan, [step])];
      this.queues.set(step, new KeyQueues({ refuses, pausedSources }, new JobLimitWatch(jobRate)));
    }
    return this.queues.get(step)!;
  }

  /** The step whose handlers have recently taken the most time. It is blamed for the wait in the mailboxes. */
  private costliestStep(): string | undefined {
    let costliest: { id: string; recent: number } | undefined;
    for (const id of this.metrics.steps) {
      const total = this.metrics.talliesOf(id).reduce((sum, { handlerMs }) => sum + handlerMs, 0);
      const before = this.handlerMs.get(id) ?? { total: 0, recent: 0 };
      const recent = before.recent * DECAY + total - before.total;
      this.handlerMs.set(id, { total, recent });
      if (recent > (costliest?.recent ?? 0)) costliest = { id, recent };
    }
    return costliest?.id;
  }

  private trends(id: string, ageMs: number, amount: number): Pick<NodeHealth, 'ageTrend' | 'amountTrend'> {
    const earlier = this.readings.get(id)?.slice(1 - TREND_READINGS) ?? [];
    const readings = ageMs > 0 || amount > 0 ? [...earlier, { ageMs, amount }] : [];
    this.readings.set(id, readings);
    return {
      ageTrend: trendOf(readings.map((reading) => reading.ageMs)),
      amountTrend: trendOf(readings.map((reading) => reading.amount)),
    };
  }
}
