import { type Rate, type RateLog, type Reservation, reserve } from '../../actors/rate-limit.js';
import type { Link } from './link.js';

/**
 * Reserves starts under job-wide rate limits. Each limit's log lies in the home shard as JSON, and is replaced by
 * compare-and-swap. It is in no checkpoint, so a loss of Redis forgets the starts of the last span.
 */
export class RateLogs {
  /** Each operator's log as last seen. Other workers only add to it, so it never says that a start must wait longer. */
  private readonly seen = new Map<string, string>();

  constructor(
    private readonly home: Link,
    private readonly session: string,
    private readonly now: () => number,
  ) {}

  readonly reserve = async (operator: string, rate: Rate, wanted: number): Promise<Reservation> => {
    for (;;) {
      const expected = this.seen.get(operator) ?? '';
      const now = this.now();
      const { at, count, log } = reserve(JSON.parse(expected || '[]') as RateLog, rate, wanted, now);
      if (!log) return { at, count };
      const ttlMs = Math.ceil(at - now + rate.perMs) + 1000;
      const args = { session: this.session, operator, expected, log: JSON.stringify(log), ttlMs };
      const answer = await this.home.run('swap-rate-log', args);
      this.seen.set(operator, answer.log);
      if (answer.isSwapped) return { at, count };
    }
  };
}
