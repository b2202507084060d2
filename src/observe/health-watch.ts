import type { KeyCell } from '../engine/key-cell.js';
import { ErrorCounts } from '../engine/metrics/error-counts.js';
import { stepOf } from '../streams/definition.js';
import type { Done } from './failure-window.js';
import { KeyQueues } from './key-queues.js';
import { MailboxWaits, type SharedWait } from './mailbox-waits.js';
import type { Metrics, SessionGauges } from './metrics.js';
import type { NodeHealth } from './report.js';
import { trendOf } from './trend.js';

/** A trend is taken over this many periods, of about a second each. */
const TREND_READINGS = 30;
/** How much of a step's earlier handler time still counts after a period. */
const DECAY = 0.9;
const NO_KEYS = { waiting: 0, longestQueue: null, failingKeys: null };

/** Measures, once a period, what waits for each source, step and sink on this worker, and how their work turns out. */
export class HealthWatch {
  private readonly queues = new KeyQueues();
  private readonly mailboxes = new MailboxWaits();
  /** For each node, the readings since nothing last waited for it. */
  private readonly readings = new Map<string, { ageMs: number; amount: number }[]>();
  private readonly handlerMs = new Map<string, { total: number; recent: number }>();

  constructor(
    private readonly metrics: Metrics,
    private readonly presence: SessionGauges,
  ) {}

  /** `at` is by `performance.now()`. */
  endPeriod(at: number): Map<string, NodeHealth> {
    const { metrics, presence } = this;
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
      health.set(id, ofConnector(id, sink.records, ageMs, ageMs && presence.control.levels.output));
    }
    const shared = this.mailboxes.survey(presence.engine.groups.values(), now);
    const dearest = this.dearestStep() ?? (shared.oldestWaitingMs > 0 ? stepOf(shared.firstOperator() ?? '') : '');
    for (const id of metrics.steps) health.set(id, this.ofStep(id, id === dearest ? shared : undefined, at, now));
    return health;
  }

  private ofStep(id: string, shared: SharedWait | undefined, at: number, now: number): NodeHealth {
    const { metrics, presence } = this;
    const { bytes, ...stalled } = this.queues.survey(this.stalledCells(id), now);
    const isShared = shared !== undefined && shared.oldestWaitingMs > stalled.oldestWaitingMs;
    const { oldestWaitingMs, waiting } = isShared ? shared : stalled;
    const tally = metrics.tallies.get(id)!;
    const { messages, timers, emitted, retries, timerRetries, retryErrors } = tally;
    tally.retryErrors = new ErrorCounts();
    const done: Done = {
      attempts: messages + timers,
      input: messages - (retries - timerRetries),
      timers: timers - timerRetries,
      output: emitted,
    };
    const amount = oldestWaitingMs === 0 ? 0 : isShared ? presence.control.levels.backlog : bytes;
    const health: NodeHealth = {
      ...stalled,
      oldestWaitingMs,
      waiting,
      ...this.trends(id, oldestWaitingMs, amount),
      ...metrics.failures.get(id)!.endPeriod(at, done, retryErrors),
    };
    if (metrics.hasKeys(id)) return health;
    const { failingKeys, longestQueue, retries: retried } = health;
    for (const part of [failingKeys?.worst, longestQueue, retried.commonest]) if (part) part.key = null;
    return health;
  }

  private *stalledCells(step: string): Generator<KeyCell> {
    const operators = [...this.metrics.tallies.keys()].filter((id) => stepOf(id) === step);
    for (const { operators: hosted } of this.presence.engine.groups.values()) {
      for (const id of operators) yield* hosted.get(id)?.stalled ?? [];
    }
  }

  /** The step whose handlers have lately taken the most of the turns, and so keep the mailboxes waiting. */
  private dearestStep(): string | undefined {
    let dearest: { id: string; recent: number } | undefined;
    for (const id of this.metrics.steps) {
      const total = this.metrics.talliesOf(id).reduce((sum, { handlerMs }) => sum + handlerMs, 0);
      const before = this.handlerMs.get(id) ?? { total: 0, recent: 0 };
      const recent = before.recent * DECAY + total - before.total;
      this.handlerMs.set(id, { total, recent });
      if (recent > (dearest?.recent ?? 0)) dearest = { id, recent };
    }
    return dearest?.id;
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
