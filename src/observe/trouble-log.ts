import { counted, show } from '../base/describe.js';
import type { Logger } from '../base/log/log.js';
import { ErrorCounts } from '../engine/metrics/error-counts.js';
import { time } from './diagnosis/wording.js';
import { failureText } from './meters.js';
import type { Metrics } from './metrics.js';
import { paceOfQueue } from './progress.js';
import type { NodeHealth } from './report.js';

const REPEAT_AFTER_MS = 60_000;

/**
 * Warns that a step retries or falls behind: at once, and then at most once a minute. `now` is by `performance.now()`.
 */
export class TroubleLog {
  private readonly unlogged = new Map<string, ErrorCounts>();
  private readonly loggedAt = new Map<string, number>();

  constructor(private readonly log: Logger) {}

  /** Call it once per period, before `HealthWatch.endPeriod` resets each step's `retryErrors`. */
  tellRetries(metrics: Pick<Metrics, 'tallies' | 'hasKeys'>, now: number): void {
    for (const [step, { retryErrors }] of metrics.tallies) {
      const errors = this.unlogged.get(step) ?? new ErrorCounts();
      errors.merge(retryErrors);
      this.unlogged.set(step, errors);
      const { total, commonest } = errors;
      if (!commonest || !this.isDue(`retries ${step}`, now)) continue;
      this.unlogged.delete(step);
      const where = metrics.hasKeys(step) ? ` (key ${show(commonest.key)})` : '';
      const which = total === 1 ? 'The error' : 'The commonest error';
      this.log.warn(
        `${counted(total, 'attempt')} in '${step}' failed, to be retried. ${which}${where}: ${failureText(commonest)}`,
      );
    }
  }

  tellWaiting(step: string, health: NodeHealth, now: number): void {
    if (paceOfQueue(health) !== 'falling-behind' || !this.isDue(`waiting ${step}`, now)) return;
    this.log.warn(
      `The oldest message for '${step}' has waited ${time(health.oldestWaitingMs)}, and its queue is not shrinking; \`keyloom doctor\` looks for the cause.`,
    );
  }

  private isDue(subject: string, now: number): boolean {
    if (now - (this.loggedAt.get(subject) ?? -Infinity) < REPEAT_AFTER_MS) return false;
    this.loggedAt.set(subject, now);
    return true;
  }
}
