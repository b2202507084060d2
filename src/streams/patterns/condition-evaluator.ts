import { dismissPromise } from '../../base/async/when-known.js';
import { messageOf, reportOf } from '../../base/describe.js';
import { TerminalError } from '../../base/errors.js';
import { type Condition, forbids, type PatternStep } from './step.js';
import { type Trail, takenBy } from './trail.js';

/**
 * Puts one record at a time to a pattern's conditions. A condition that did not read `earlier` would give the same
 * answer for every partial match, so it runs once per record.
 */
export class ConditionEvaluator {
  private record: unknown;
  private trail: Trail | undefined;
  /** Two for each step: its condition's and its until's. */
  private readonly answers: (boolean | undefined)[];
  /** What the running condition has read of `earlier`, by step. */
  private readonly read = new Map<number, unknown>();
  /** The `earlier` of each step. Conditions are synchronous, so one object serves every call. */
  private readonly views: Record<string, unknown>[];

  constructor(private readonly steps: readonly PatternStep[]) {
    this.answers = Array.from({ length: 2 * steps.length }, () => undefined);
    this.views = steps.map((_, index) => this.viewFor(index));
  }

  moveTo(record: unknown): void {
    this.record = record;
    this.answers.fill(undefined);
  }

  fits(step: number, trail: Trail | undefined): boolean {
    const { condition } = this.steps[step]!;
    return !condition || (this.answers[2 * step] ?? this.ask(condition, step, 0, trail));
  }

  /** Whether the record ends the step's repeats. */
  ends(step: number, trail: Trail | undefined): boolean {
    const { until } = this.steps[step]!;
    return !!until && (this.answers[2 * step + 1] ?? this.ask(until, step, 1, trail));
  }

  private ask(condition: Condition, step: number, which: 0 | 1, trail: Trail | undefined): boolean {
    this.trail = trail;
    try {
      const answer = condition(this.record, this.views[step]!);
      if (dismissPromise(answer)) {
        throw new Error('it returned a promise, but it must be synchronous');
      }
      if (this.read.size === 0) this.answers[2 * step + which] = Boolean(answer);
      return Boolean(answer);
    } catch (cause) {
      const what = `The ${which ? 'until' : 'condition'} of the pattern step '${this.steps[step]!.name}'`;
      const error = new TerminalError(`${what} failed: ${messageOf(cause)}`, { code: 'condition-failed', cause });
      error.stack = reportOf(cause).stack ?? error.stack;
      throw error;
    } finally {
      this.trail = undefined;
      if (this.read.size > 0) this.read.clear();
    }
  }

  private viewFor(own: number): Record<string, unknown> {
    const view = {};
    for (const [index, step] of this.steps.slice(0, own + 1).entries()) {
      if (forbids(step)) continue;
      const get = (): unknown => {
        if (!this.read.has(index)) {
          const records = takenBy(index, this.trail).map((offer) => offer.record);
          this.read.set(index, step.repeated || index === own ? records : records[0]);
        }
        return this.read.get(index);
      };
      Object.defineProperty(view, step.name, { enumerable: true, get });
    }
    return Object.freeze(view);
  }
}
