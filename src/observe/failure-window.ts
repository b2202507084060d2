import type { NewLetter } from '../dispatcher/dead-letter.js';
import { ErrorCounts } from '../engine/metrics/error-counts.js';
import { failureText, keyText } from './meters.js';
import type { NodeHealth, Outcomes } from './report.js';

const WINDOW_MS = 10_000;
/** At low traffic the window reaches further back, up to `MAX_AGE_MS`, until it holds this many outcomes. */
const MIN_OUTCOMES = 20;
const MAX_AGE_MS = 3_600_000;

/**
 * The kinds of work that can end as a dead letter. `output` is what passes through the stateless steps after a node.
 * Each kind is evaluated separately: a window that takes a million records and fails on all its ten results is failing.
 */
const WORK_KINDS = ['input', 'timers', 'output'] as const;
type WorkKind = (typeof WORK_KINDS)[number];

/** A node's running totals: its attempts, and how much work of each kind it has finished, successfully or not. */
export type WorkTotals = Record<WorkKind | 'attempts', number>;

/** A sliding window over the latest periods in which there was work of one kind. */
class OutcomeWindow {
  private readonly periods: { at: number; total: number; errors: ErrorCounts }[] = [];
  private lastTotal = 0;

  constructor(private readonly maxAgeMs: number) {}

  forget(isErased: (key: string) => boolean): void {
    for (const { errors } of this.periods) errors.forget(isErased);
  }

  /** Adds a period that ended at `at`, drops the periods that are too old, and sums up the rest. */
  add(at: number, runningTotal: number, errors: ErrorCounts): Outcomes {
    const { periods } = this;
    if (runningTotal !== this.lastTotal || errors.total > 0)
      periods.push({ at, total: runningTotal - this.lastTotal, errors });
    this.lastTotal = runningTotal;

    const all = new ErrorCounts();
    let [from, total] = [periods.length, 0];
    for (let failed = 0; from > 0; from--) {
      const period = periods[from - 1]!;
      if (at - period.at >= (Math.max(total, failed) < MIN_OUTCOMES ? this.maxAgeMs : WINDOW_MS)) break;
      total += period.total;
      failed += period.errors.total;
    }
    periods.splice(0, from);
    for (const period of periods) all.merge(period.errors);
    const { commonest } = all;
    const key = commonest?.key === undefined ? null : keyText(commonest.key);
    return {
      // Failures can outnumber the total: an attempt may begin in one period and fail in the next, and unreadable input
      // is not counted as a record.
      total: Math.max(total, all.total),
      failed: all.total,
      commonest: commonest ? { count: commonest.count, error: failureText(commonest), key } : null,
    };
  }
}

/** The recent failures of one node on this worker, relative to the work that it did. */
export class FailureWindow {
  /** Old retries have either succeeded or become dead letters, so their window never reaches further back. */
  private readonly retries = new OutcomeWindow(WINDOW_MS);
  private readonly letters = WORK_KINDS.map((work) => ({
    work,
    periods: new OutcomeWindow(MAX_AGE_MS),
    errors: new ErrorCounts(),
  }));

  constructor(private readonly isStep: boolean) {}

  addDeadLetter({ key, error, timer, place }: Pick<NewLetter, 'key' | 'error' | 'timer' | 'place'>): void {
    const work: WorkKind = timer !== undefined ? 'timers' : this.isStep && place !== undefined ? 'output' : 'input';
    this.letters[WORK_KINDS.indexOf(work)]!.errors.add(key, error);
  }

  /** Drops these keys and the text of their errors. */
  forget(isErased: (key: string) => boolean): void {
    this.retries.forget(isErased);
    for (const { periods, errors } of this.letters) {
      periods.forget(isErased);
      errors.forget(isErased);
    }
  }

  /** Ends a period. `deadLetters` in the result is for the kind of work with the highest failure rate. */
  endPeriod(at: number, totals: WorkTotals, retryErrors: ErrorCounts): Pick<NodeHealth, 'retries' | 'deadLetters'> {
    const letters = this.letters.map((each) => {
      const { errors } = each;
      each.errors = new ErrorCounts();
      return each.periods.add(at, totals[each.work], errors);
    });
    // The 2 discounts small samples: one failure in one try proves less than 900 in 1,000.
    const weight = ({ failed, total }: Outcomes): number => failed / (total + 2);
    return {
      retries: this.retries.add(at, totals.attempts, retryErrors),
      deadLetters: letters.reduce((worst, each) => (weight(each) > weight(worst) ? each : worst)),
    };
  }
}
