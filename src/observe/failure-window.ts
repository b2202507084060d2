import type { NewLetter } from '../dispatcher/dead-letter.js';
import { ErrorCounts } from '../engine/metrics/error-counts.js';
import { failureText, keyText } from './meters.js';
import type { NodeHealth, Outcomes } from './report.js';

const WINDOW_MS = 10_000;
/** Where little happens, older dead letters count too, until there are this many outcomes to judge by. */
const MIN_OUTCOMES = 20;
const MAX_AGE_MS = 3_600_000;

/**
 * The kinds of work that can end as a dead letter. `output` is what passes through the stateless steps after a node.
 * Each is judged apart: a window that takes a million records and fails on all its ten results is failing.
 */
const WORK = ['input', 'timers', 'output'] as const;
type Work = (typeof WORK)[number];

/** Running totals of a node: its attempts, and how much work of each kind it has finished, well or badly. */
export type Done = Record<Work | 'attempts', number>;

/** The latest periods in which there was work of one kind. */
class Periods {
  private readonly periods: { at: number; total: number; errors: ErrorCounts }[] = [];
  private counted = 0;

  constructor(private readonly maxAgeMs: number) {}

  add(at: number, runningTotal: number, errors: ErrorCounts): Outcomes {
    const { periods } = this;
    if (runningTotal !== this.counted || errors.total > 0)
      periods.push({ at, total: runningTotal - this.counted, errors });
    this.counted = runningTotal;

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
      // An attempt may begin in one period and fail in the next, and input that cannot be read is no record.
      total: Math.max(total, all.total),
      failed: all.total,
      commonest: commonest ? { count: commonest.count, error: failureText(commonest), key } : null,
    };
  }
}

/** The latest failures of one source, step or sink on this worker, set against the work that it did. */
export class FailureWindow {
  /** A retry that has stopped has either succeeded or become a dead letter, so retries need no longer memory. */
  private readonly retries = new Periods(WINDOW_MS);
  private readonly letters = WORK.map((work) => ({
    work,
    periods: new Periods(MAX_AGE_MS),
    errors: new ErrorCounts(),
  }));

  constructor(private readonly isStep: boolean) {}

  addDeadLetter({ key, error, timer, place }: Pick<NewLetter, 'key' | 'error' | 'timer' | 'place'>): void {
    const work: Work = timer !== undefined ? 'timers' : this.isStep && place !== undefined ? 'output' : 'input';
    this.letters[WORK.indexOf(work)]!.errors.add(key, error);
  }

  /** Ends a period. Of the dead letters, it gives the kind of work that has fared worst. */
  endPeriod(at: number, done: Done, retryErrors: ErrorCounts): Pick<NodeHealth, 'retries' | 'deadLetters'> {
    const letters = this.letters.map((each) => {
      const { errors } = each;
      each.errors = new ErrorCounts();
      return each.periods.add(at, done[each.work], errors);
    });
    // One failure in one try proves less than 900 in 1,000.
    const weight = ({ failed, total }: Outcomes): number => failed / (total + 2);
    return {
      retries: this.retries.add(at, done.attempts, retryErrors),
      deadLetters: letters.reduce((worst, each) => (weight(each) > weight(worst) ? each : worst)),
    };
  }
}
