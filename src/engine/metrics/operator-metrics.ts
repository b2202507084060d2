import type { ErrorReport } from '../../base/describe.js';
import { Latencies } from '../../base/time/latencies.js';
import { ErrorCounts } from './error-counts.js';
import { Sampler } from './sampler.js';

/** Counts what happens to one operator in this process, for metrics. Work that is repeated after a crash counts again. */
export class OperatorMetrics {
  messages = 0;
  timers = 0;
  emitted = 0;
  retries = 0;
  /** How many of the `retries` were of timers. */
  timerRetries = 0;
  /** The errors behind the latest `retries`. The worker's observer replaces it once a period. */
  retryErrors = new ErrorCounts();
  late = 0;
  /** The net change in the encoded size of its state. */
  grownBytes = 0;
  /** The actors that its handlers have sent to. */
  readonly sendsTo = new Set<string>();
  /** Chooses the attempts that are timed. */
  readonly sampler = new Sampler();
  /** How long handlers have run, as estimated from those attempts. */
  handlerMs = 0;
  readonly latencies = new Latencies();

  /** An attempt at a message or a timer has failed, and will be retried. */
  retried(key: string, error: Pick<ErrorReport, 'name' | 'message'>, isTimer: boolean): void {
    this.retries++;
    if (isTimer) this.timerRetries++;
    this.retryErrors.add(key, error);
  }

  /** `latencyMs` is how long ago the attempt's message entered the job, if this is the first try at one. */
  timed(handlerMs: number, latencyMs: number | undefined): void {
    const weight = this.sampler.pick();
    this.handlerMs += handlerMs * weight;
    if (latencyMs !== undefined) this.latencies.add(latencyMs, weight);
  }
}
