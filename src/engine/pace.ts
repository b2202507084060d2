import type { Executor } from './executor.js';

/** After this many messages, pending async handlers get a chance to finish before more pile up behind them. */
const MESSAGES_PER_BURST = 512;
/**
 * A burst also ends after this long. A checkpoint upload needs many rounds of the event loop, each of which waits for a
 * pause.
 */
const BURST_MS = 4;
/**
 * Once this many messages have been taken within one clock reading, messages that need no time read the clock only once
 * in `MESSAGES_PER_READING`.
 */
const QUICK_MESSAGES = 64;
const MESSAGES_PER_READING = 8;

export interface PaceSetup {
  readonly turnMs: number;
  now(): number;
  pause(): Promise<void>;
}

/** Divides a turn's intake of messages into bursts, and yields to the event loop between them. */
export class Pace {
  /** How many messages this turn has taken. */
  taken = 0;
  /** The clock's last reading. */
  now: number;
  /** The value of `taken` when the clock last moved. */
  private takenBeforeNow = 0;
  /** The value of `taken` at which the clock must be read again. */
  private readAgainAt = 0;
  private takenBeforeBurst = 0;
  private burstEndsAt: number;

  constructor(
    private readonly setup: PaceSetup,
    private readonly executor: Executor,
    private readonly isFull: () => boolean,
  ) {
    const now = setup.now();
    this.now = now;
    executor.deadline = now + setup.turnMs;
    this.burstEndsAt = now + BURST_MS;
  }

  /** Whether the turn may go on. It takes at least one message. */
  hasTime(now: number): boolean {
    return this.taken === 0 || (now <= this.executor.deadline && !this.isFull());
  }

  /** Counts one more message and returns true, unless the turn or the burst is over. */
  tryTake(needsTime: boolean): boolean {
    if (needsTime || this.taken >= this.readAgainAt) this.readClock();
    const { now } = this;
    const inBurst = this.taken - this.takenBeforeBurst;
    if (!this.hasTime(now) || (now > this.burstEndsAt && inBurst > 0)) return false;
    if (inBurst >= MESSAGES_PER_BURST && this.executor.pendingCount > 0) return false;
    this.taken++;
    return true;
  }

  private readClock(): void {
    const now = this.setup.now();
    if (now !== this.now) this.takenBeforeNow = this.taken;
    this.now = now;
    this.readAgainAt = this.taken + (this.taken - this.takenBeforeNow < QUICK_MESSAGES ? 1 : MESSAGES_PER_READING);
  }

  async pause(): Promise<void> {
    const { setup, executor } = this;
    const isForOthers = executor.pendingCount === 0;
    const since = setup.now();
    await setup.pause();
    const now = setup.now();
    // The next burst gets as long as the other tasks took, so that many busy splits cannot starve the turns.
    const owedMs = isForOthers ? Math.min(now - since, setup.turnMs) : 0;
    executor.deadline += owedMs;
    this.burstEndsAt = now + Math.max(BURST_MS, owedMs);
    this.takenBeforeBurst = this.taken;
    this.readAgainAt = 0;
  }
}
