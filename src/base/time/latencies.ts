/** Six steps to each power of ten, from 1 ms to 700 s. Every other one is a bucket of the exported histograms. */
export const LATENCY_BOUNDS_MS: readonly number[] = [1, 10, 100, 1e3, 1e4, 1e5].flatMap((power) =>
  [1, 1.5, 2.5, 3.5, 5, 7].map((step) => step * power),
);

/** A histogram of times in which one observation can stand for many records. */
export class Latencies {
  /** One for each bound, and a last one for everything longer. */
  readonly counts: number[] = new Array(LATENCY_BOUNDS_MS.length + 1).fill(0);
  sumMs = 0;

  add(ms: number, count: number): void {
    let at = 0;
    while (at < LATENCY_BOUNDS_MS.length && ms > LATENCY_BOUNDS_MS[at]!) at++;
    this.counts[at]! += count;
    // The clocks of two workers may differ a little.
    this.sumMs += Math.max(0, ms) * count;
  }
}

/** The time that this share of the counts is within, taking each bucket to be filled evenly. */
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
