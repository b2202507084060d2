/** A difference smaller than this is within the error of measuring it. */
const TOLERANCE_MS = 100;

/** Processing time is Redis's time, so workers and clients agree on it however their own clocks are set. */
export class JobClock {
  private offsetMs = 0;

  readonly now = (): number => Date.now() + this.offsetMs;

  /** `redisNow` was read at some moment between `askedAt`, by this machine's clock, and now. */
  observe(redisNow: number, askedAt: number): void {
    const lowest = redisNow - Date.now();
    const highest = redisNow - askedAt;
    if (this.offsetMs < lowest - TOLERANCE_MS) this.offsetMs = lowest;
    else if (this.offsetMs > highest + TOLERANCE_MS) this.offsetMs = highest;
  }
}
