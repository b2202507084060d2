/**
 * The buckets' upper bounds: six for each power of ten, from 1 ms to 700 s. Exported histograms use every second bound.
 */
export const LATENCY_BOUNDS_MS: readonly number[] = [1, 10, 100, 1e3, 1e4, 1e5].flatMap((power) =>
  [1, 1.5, 2.5, 3.5, 5, 7].map((step) => step * power),
);

/** A histogram of latencies in which one observation can stand for many records. */
export class Latencies {
  /** The count of each bucket, and a last count for everything above the highest bound. */
  readonly counts: number[] = new Array(LATENCY_BOUNDS_MS.length + 1).fill(0);
  sumMs = 0;

  add(ms: number, count: number): void {
    let at = 0;
    while (at < LATENCY_BOUNDS_MS.length && ms > LATENCY_BOUNDS_MS[at]!) at++;
    this.counts[at]! += count;
    // A latency can be negative, since the clocks of two workers may differ a little.
    this.sumMs += Math.max(0, ms) * count;
  }
}

/** The quantile `share` (0 to 1) in milliseconds, interpolated within its bucket. `undefined` if all counts are 0. */
export function quantileOf(counts: readonly number[], share: number): number | undefined {
  let rank = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [at, count] of counts.entries()) {
    if (count > 0 && rank <= count) {
      const low = LATENCY_BOUNDS_MS[at - 1] ?? 0;
      return low + ((LATENCY_BOUNDS_MS[at] ?? low) - low) * (rank / count);
    }
    rank -= count;
  }
  return undefined;
}
