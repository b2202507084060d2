import { counted, show, withCauses } from '../../base/describe.js';
import type { Logger } from '../../base/log/log.js';
import type { NewLetter } from '../../dispatcher/dead-letter.js';
import type { Metrics } from '../../observe/metrics.js';

const MAX_LOGGED_DEAD_LETTERS = 3;
const SUMMARY_EVERY_MS = 10_000;

/**
 * Logs the records that a job sets aside, without flooding the log. The first few dead letters are logged at once.
 * Further ones, and late records, are logged as a periodic count.
 */
export class SetAsideLog {
  private deadLetters = 0;
  private reportedDeadLetters = 0;
  private readonly reportedLate = new Map<string, number>();
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly log: Logger,
    private readonly metrics: Metrics,
  ) {
    this.timer = setInterval(() => this.summarise(), SUMMARY_EVERY_MS).unref();
  }

  readonly onDeadLetter = (letter: NewLetter): void => {
    const { operator, key, place, error } = letter;
    this.metrics.countDeadLetter(operator, letter);
    if (++this.deadLetters > MAX_LOGGED_DEAD_LETTERS) return;
    this.reportedDeadLetters++;
    const where = place ?? (key === undefined ? undefined : `key ${show(key)}`);
    this.log.warn(
      `Dead letter in '${operator}'${where === undefined ? '' : ` (${where})`}: ${(error.cause ? withCauses(error) : error.message).slice(0, 500)}`,
    );
  };

  close(): void {
    clearInterval(this.timer);
  }

  private summarise(): void {
    const unreported = this.deadLetters - this.reportedDeadLetters;
    if (unreported > 0)
      this.log.warn(`${counted(unreported, 'more dead letter')}; \`keyloom dead-letters\` lists them.`);
    this.reportedDeadLetters = this.deadLetters;
    for (const [operator, { late: count }] of this.metrics.tallies) {
      const late = count - (this.reportedLate.get(operator) ?? 0);
      if (late > 0)
        this.log.warn(
          `${counted(late, 'record')} came too late for '${operator}'; read them with late(), or raise eventTime.outOfOrder.`,
        );
      this.reportedLate.set(operator, count);
    }
  }
}
