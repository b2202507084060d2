import { Signal } from '../../../base/async/signal.js';

/** Whoever keeps records in memory that can be fetched again. */
export interface Holder {
  /** Whether nobody has asked for those records for a while, as when the job holds that partition back. */
  readonly isIdle: boolean;
  /** Lets go of them, and so holds nothing more in any budget. */
  evict(): void;
}

/** How often a wait for room looks for idle holders. */
const LOOK_EVERY_MS = 100;

/**
 * Bounds the bytes that all the partitions of a source keep together. Sizes are known only afterwards, so whoever finds
 * room may overshoot it. Idle holders make way, or the partitions that the job waits for could wait for them for ever.
 */
export class Budget {
  private used = 0;
  private readonly held = new Map<Holder, number>();
  private readonly freed = new Signal(new AbortController().signal);
  private lastInLine: Promise<unknown> = Promise.resolve();

  constructor(private readonly limitBytes: number) {}

  get hasRoom(): boolean {
    return this.used < this.limitBytes;
  }

  /** Records what a holder keeps now. */
  set(holder: Holder, bytes: number): void {
    this.used += bytes - (this.held.get(holder) ?? 0);
    if (bytes > 0) this.held.set(holder, bytes);
    else this.held.delete(holder);
    if (this.hasRoom) this.freed.raise();
  }

  /** Runs `work` once there is room, one at a time and in the order of asking, so that each sees what the last took. */
  whenRoom<T>(work: () => T | Promise<T>): Promise<T> {
    const turn = this.lastInLine.then(async () => {
      while (!this.hasRoom) {
        await this.freed.next(LOOK_EVERY_MS);
        for (const holder of this.held.keys()) if (!this.hasRoom && holder.isIdle) holder.evict();
      }
      return work();
    });
    // Without the result, which may be large.
    this.lastInLine = turn.then(
      () => {},
      () => {},
    );
    return turn;
  }
}
