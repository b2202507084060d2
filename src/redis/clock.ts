/** A difference smaller than this is within the error of measuring it. */
const TOLERANCE_MS = 100;

/** Unlike `Date.now`, this does not jump when the machine's clock is set, which would fire timers early. */
const steadyNow = (): number => Math.floor(performance.timeOrigin + performance.now());

/** Processing time is Redis's time, so workers and clients agree on it however their own clocks are set. */
export class JobClock {
  private offsetMs = 0;

  readonly now = (): number => steadyNow() + this.offsetMs;

  /** `redisNow` was read at some moment between `askedAt`, by this machine's clock, and now. */
  observe(redisNow: number, askedAt: number): void {
    const lowest = redisNow - steadyNow();
    const highest = lowest + Math.max(0, Date.now() - askedAt);
    // After a slow answer the clock may lag, which only delays timers, but it is never put ahead of Redis's.
    if (this.offsetMs < lowest - TOLERANCE_MS || this.offsetMs > highest + TOLERANCE_MS) this.offsetMs = lowest;
  }
}
