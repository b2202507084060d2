// Imported because the global `performance` is a getter, which would double the cost of reading the clock.
import { performance } from 'node:perf_hooks';

/** A difference smaller than this is within the error of measuring it. */
const TOLERANCE_MS = 100;

/** Processing time is Redis's time, so workers and clients agree on it however their own clocks are set. */
export class JobClock {
  /** Redis's time minus the monotonic clock. The wall clock is not used, since a jump would fire timers early. */
  private offsetMs = Date.now() - performance.now();

  readonly now = (): number => Math.floor(performance.now() + this.offsetMs);

  /** Corrects the clock. Redis read `redisNow` at some moment between `askedAt`, a value of `Date.now()`, and now. */
  observe(redisNow: number, askedAt: number): void {
    const lowest = redisNow - performance.now();
    const highest = lowest + Math.max(0, Date.now() - askedAt);
    // After a slow answer the clock may lag, which only delays timers, but it is never put ahead of Redis's.
    if (this.offsetMs < lowest - TOLERANCE_MS || this.offsetMs > highest + TOLERANCE_MS) this.offsetMs = lowest;
  }
}
