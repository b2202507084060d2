import { dismissPromise } from '../../base/async/when-known.js';
import { messageOf, reportOf } from '../../base/describe.js';
import { TerminalError } from '../../base/errors.js';
import { type BufferNode, takenBy } from './shared-buffer.js';
import { type Condition, isNegative, type PatternStepSpec } from './step-spec.js';

/**
 * Evaluates a pattern's conditions for one record at a time. A condition that does not read its `earlier` argument has
 * the same result for every partial match, so that result is cached until the next record.
 */
export class ConditionEvaluator {
  private record: unknown;
  /** The events of the partial match for which a condition is running. */
  private node: BufferNode | undefined;
  /** The cached results: at `2 * step` for a step's condition, and at `2 * step + 1` for its `until`. */
  private readonly cachedResults: (boolean | undefined)[];
  /** The properties of `earlier` that the running condition has read, by step index. */
  private readonly earlierRead = new Map<number, unknown>();
  /** The `earlier` argument of each step, made of lazy getters. Conditions are synchronous, so it can be reused. */
  private readonly earlierViews: Record<string, unknown>[];

  constructor(private readonly steps: readonly PatternStepSpec[]) {
    this.cachedResults = Array.from({ length: 2 * steps.length }, () => undefined);
    this.earlierViews = steps.map((_, index) => this.earlierViewFor(index));
  }

  /** Sets the record to evaluate, and clears the cache. */
  moveTo(record: unknown): void {
    this.record = record;
    this.cachedResults.fill(undefined);
  }

  /** Whether the record passes a step's condition, for the partial match whose events end in `node`. */
  passes(step: number, node: BufferNode | undefined): boolean {
    const { condition } = this.steps[step]!;
    return !condition || (this.cachedResults[2 * step] ?? this.evaluate(condition, step, 0, node));
  }

  /** Whether the record passes a step's `until` condition, which ends its repeats. */
  passesUntil(step: number, node: BufferNode | undefined): boolean {
    const { until } = this.steps[step]!;
    return !!until && (this.cachedResults[2 * step + 1] ?? this.evaluate(until, step, 1, node));
  }

  private evaluate(condition: Condition, step: number, which: 0 | 1, node: BufferNode | undefined): boolean {
    this.node = node;
    try {
      const result = condition(this.record, this.earlierViews[step]!);
      if (dismissPromise(result)) {
        throw new Error('it returned a promise, but it must be synchronous');
      }
      if (this.earlierRead.size === 0) this.cachedResults[2 * step + which] = Boolean(result);
      return Boolean(result);
    } catch (cause) {
      const what = `The ${which ? 'until' : 'condition'} of the pattern step '${this.steps[step]!.name}'`;
      const error = new TerminalError(`${what} failed: ${messageOf(cause)}`, { code: 'condition-failed', cause });
      error.stack = reportOf(cause).stack ?? error.stack;
      throw error;
    } finally {
      this.node = undefined;
      if (this.earlierRead.size > 0) this.earlierRead.clear();
    }
  }

  private earlierViewFor(ownIndex: number): Record<string, unknown> {
    const view = {};
    for (const [index, step] of this.steps.slice(0, ownIndex + 1).entries()) {
      if (isNegative(step)) continue;
      const get = (): unknown => {
        if (!this.earlierRead.has(index)) {
          const records = takenBy(index, this.node).map((event) => event.record);
          this.earlierRead.set(index, step.repeated || index === ownIndex ? records : records[0]);
        }
        return this.earlierRead.get(index);
      };
      Object.defineProperty(view, step.name, { enumerable: true, get });
    }
    return Object.freeze(view);
  }
}
