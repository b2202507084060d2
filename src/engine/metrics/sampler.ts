const SAMPLES_PER_PERIOD = 512;

/**
 * Samples about `SAMPLES_PER_PERIOD` items a period, however many pass. The gaps are random, so that periodic input
 * cannot bias it.
 */
export class Sampler {
  /** How many items remain until the next sample. The caller decrements it for each item, and calls `pick` at zero. */
  until = 1;
  private meanGap = 1;
  private gap = 1;
  private picked = 0;
  private passed = 0;

  /** Returns how many items the picked one stands for. */
  pick(): number {
    const weight = this.gap;
    this.passed += weight;
    if (++this.picked % (2 * SAMPLES_PER_PERIOD) === 0) this.meanGap *= 8;
    this.gap = 1 + Math.floor(Math.random() * (2 * this.meanGap - 1));
    this.until = this.gap;
    return weight;
  }

  /** Starts a new period, and sets the sampling rate on the assumption that as many items will pass as in the last. */
  pace(): void {
    this.meanGap = Math.max(1, Math.round(this.passed / SAMPLES_PER_PERIOD));
    this.picked = 0;
    this.passed = 0;
    if (this.until < 2 * this.meanGap) return;
    this.gap = 1;
    this.until = 1;
  }
}
