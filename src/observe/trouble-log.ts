import { counted, show } from '../base/describe.js';
import type { Logger } from '../base/log/log.js';
import { ErrorCounts } from '../engine/metrics/error-counts.js';
import { causeOfHold, effectOfFull } from './diagnosis/held-keys.js';
import { keyCommand, size, time } from './diagnosis/wording.js';
import { failureText } from './meters.js';
import type { Metrics } from './metrics.js';
import { paceOfQueue } from './progress.js';
import type { NodeHealth } from './report.js';

const REPEAT_AFTER_MS = 60_000;

/**
 * Warns that a step retries, falls behind or has a newly full key: at once, and then at most once a minute. `now` is by
 * `performance.now()`.
 */
export class TroubleLog {
  private readonly unlogged = new Map<string, ErrorCounts>();
  /** By step: how many keys have become full since the last such warning. */
  private readonly unloggedFull = new Map<string, number>();
  private readonly loggedAt = new Map<string, number>();

  constructor(private readonly log: Logger) {}

  /** Call it once per period, before `HealthWatch.endPeriod` resets each step's `retryErrors`. */
  tellRetries(metrics: Pick<Metrics, 'tallies' | 'hasKeys' | 'plan'>, now: number): void {
    for (const [step, { retryErrors }] of metrics.tallies) {
      const errors = this.unlogged.get(step) ?? new ErrorCounts();
      errors.merge(retryErrors);
      this.unlogged.set(step, errors);
      const { total, commonest } = errors;
      if (!commonest || !this.isDue(`retries ${step}`, now)) continue;
      this.unlogged.delete(step);
      const where = metrics.hasKeys(step) ? ` (key ${show(commonest.key)})` : '';
      const which = total === 1 ? 'The error' : 'The commonest error';
      const next = metrics.plan.operators.get(step)?.operator.onFailure ? 'retried or handed to onFailure' : 'retried';
      this.log.warn(
        `${counted(total, 'attempt')} in '${step}' failed, to be ${next}. ${which}${where}: ${failureText(commonest)}`,
      );
    }
  }

  tellWaiting(step: string, health: NodeHealth, now: number): void {
    this.tellFull(step, health, now);
    if (paceOfQueue(health) !== 'falling-behind' || !this.isDue(`waiting ${step}`, now)) return;
    this.log.warn(
      `The oldest message for '${step}' has waited ${time(health.oldestWaitingMs)}, and its queue is not shrinking; \`keyloom doctor\` looks for the cause.`,
    );
  }

  private tellFull(step: string, { heldKeys, newlyFull }: NodeHealth, now: number): void {
    const full = heldKeys?.full;
    const count = full ? (this.unloggedFull.get(step) ?? 0) + (newlyFull?.count ?? 0) : 0;
    this.unloggedFull.set(step, count);
    if (!full || count === 0 || !this.isDue(`full ${step}`, now)) return;
    this.unloggedFull.delete(step);
    const queue = newlyFull?.example ?? full.largest;
    const others = full.count > 1 ? ` The step has ${counted(full.count, 'full key')} on this worker.` : '';
    this.log.warn(
      `The key ${show(queue.key)} of '${step}' is full, with ${size(queue.bytes)} waiting, because ${causeOfHold(queue)}. ${effectOfFull(full)}${others} ${keyCommand('state', step, queue.key)} shows what waits.`,
    );
  }

  private isDue(subject: string, now: number): boolean {
    if (now - (this.loggedAt.get(subject) ?? -Infinity) < REPEAT_AFTER_MS) return false;
    this.loggedAt.set(subject, now);
    return true;
  }
}
