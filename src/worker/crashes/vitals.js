// The memory that a worker's main thread shares with its heartbeat thread, which can read it while the main thread is
// blocked. It holds a few 32-bit counters, followed by the suspect: text that names the work which is running.
// The suspect is guarded like a seqlock. The writer zeroes its length, writes it, raises its version and sets the
// length, and a reader discards what it read if either has changed meanwhile.
// This is plain JavaScript, because a thread starts without the main thread's loaders.

/** Indexes into `numbers`. */
const BEATS = 0;
const PULSE = 1;
const BUSY = 2;
const STORED = 3;
const SUSPECT_VERSION = 4;
const SUSPECT_BYTES = 5;
const SUSPECT_LIMIT_MS = 6;
/** The suspect's byte offset in the memory, and its greatest length. */
const TEXT_AT = 32;
const TEXT_BYTES = 4096;

export class Vitals {
  /** @param {SharedArrayBuffer} [memory] */
  constructor(memory = new SharedArrayBuffer(TEXT_AT + TEXT_BYTES)) {
    this.memory = memory;
    this.numbers = new Int32Array(memory, 0, TEXT_AT / 4);
    this.text = Buffer.from(memory, TEXT_AT);
  }

  /** Counts the times that the main thread has renewed its session. */
  get beats() {
    return Atomics.load(this.numbers, BEATS);
  }

  beat() {
    Atomics.add(this.numbers, BEATS, 1);
  }

  /** Changes whenever the main thread makes progress, whether or not it can reach Redis. */
  get pulses() {
    return Atomics.load(this.numbers, PULSE);
  }

  /** Called for every record, so it is not atomic. Only the main thread writes this counter. */
  pulse() {
    /** @type {number} */ (this.numbers[PULSE])++;
  }

  /** Whether any of the job's code has been called and has not finished. */
  get isBusy() {
    return Atomics.load(this.numbers, BUSY) > 0;
  }

  /** @param {1 | -1} change */
  addBusy(change) {
    Atomics.add(this.numbers, BUSY, change);
    this.pulse();
  }

  /**
   * Publishes which work the main thread is running (`undefined` for none), and for how long the work may block it.
   * @param {string | undefined} suspect
   * @param {number} limitMs
   */
  setSuspect(suspect, limitMs) {
    const { numbers } = this;
    Atomics.store(numbers, SUSPECT_BYTES, 0);
    if (suspect === undefined) return;
    const bytes = this.text.write(suspect);
    Atomics.store(numbers, SUSPECT_LIMIT_MS, Math.min(limitMs, 2 ** 31 - 1));
    Atomics.add(numbers, SUSPECT_VERSION, 1);
    Atomics.store(numbers, SUSPECT_BYTES, bytes);
  }

  /**
   * @returns {{ suspect: string, limitMs: number } | undefined} `undefined` if there is none, or if it changed during
   * the read.
   */
  readSuspect() {
    const { numbers } = this;
    const version = Atomics.load(numbers, SUSPECT_VERSION);
    const bytes = Atomics.load(numbers, SUSPECT_BYTES);
    if (bytes === 0) return undefined;
    const read = { suspect: this.text.toString('utf8', 0, bytes), limitMs: Atomics.load(numbers, SUSPECT_LIMIT_MS) };
    const isConsistent =
      Atomics.load(numbers, SUSPECT_BYTES) === bytes && Atomics.load(numbers, SUSPECT_VERSION) === version;
    return isConsistent ? read : undefined;
  }

  /**
   * Tells the main thread that the crash report with this number has been sent to Redis, or has failed.
   * @param {number} number
   */
  markStored(number) {
    Atomics.store(this.numbers, STORED, number);
    Atomics.notify(this.numbers, STORED);
  }

  /** The number last given to `markStored`. */
  get stored() {
    return Atomics.load(this.numbers, STORED);
  }

  /**
   * Blocks until the report with this number is marked as stored. Returns false if `timeoutMs` passes first.
   * @param {number} number
   * @param {number} timeoutMs
   */
  awaitStored(number, timeoutMs) {
    const deadline = performance.now() + timeoutMs;
    for (let { stored } = this; stored < number; stored = this.stored) {
      const leftMs = deadline - performance.now();
      if (leftMs <= 0) return false;
      Atomics.wait(this.numbers, STORED, stored, leftMs);
    }
    return true;
  }
}
