import { MIN_WORKING_CELLS, weightOf } from './cache/cell-cache.js';
import type { KeyCell } from './key-cell.js';
import { Queue } from './queue.js';
import type { OperatorRuntime } from './runtime.js';

/**
 * Limits one operator's pending attempts, and queues the cells that wait for room. All count towards its `concurrency`.
 * Large cells are also limited by weight, since a pending attempt keeps its cell in memory, and they have a queue of
 * their own so that small ones need not wait for that.
 */
export class ConcurrencyLimit {
  private readonly small = new Queue<KeyCell>();
  private readonly large = new Queue<KeyCell>();
  /** The weights of the large cells that have a pending attempt. */
  private readonly weights = new Map<KeyCell, number>();
  private weight = 0;
  private isLargeNext = false;

  constructor(
    private readonly runtime: OperatorRuntime,
    private readonly maxWeight: number,
  ) {}

  get hasRoomForLarge(): boolean {
    return this.runtime.hasRoom && (this.weight < this.maxWeight || this.weights.size < MIN_WORKING_CELLS);
  }

  /** Whether there is room for a waiting cell, though its state may have to be fetched first. */
  get hasReady(): boolean {
    return (this.small.size > 0 && this.runtime.hasRoom) || (this.large.size > 0 && this.hasRoomForLarge);
  }

  get waiting(): KeyCell[] {
    return [...this.small.peek(Infinity), ...this.large.peek(Infinity)];
  }

  enter(cell: KeyCell): void {
    this.runtime.pending++;
    if (!cell.isLarge) return;
    const weight = weightOf(cell.stateBytes);
    this.weights.set(cell, weight);
    this.weight += weight;
  }

  leave(cell: KeyCell): void {
    this.runtime.pending--;
    if (this.weights.size === 0) return;
    this.weight -= this.weights.get(cell) ?? 0;
    this.weights.delete(cell);
  }

  wait(cell: KeyCell): void {
    (cell.isLarge ? this.large : this.small).push(cell);
  }

  remove(cell: KeyCell): void {
    this.small.remove(cell);
    this.large.remove(cell);
  }

  /** Takes a waiting cell that can run now. The two queues take turns. */
  takeReady(): KeyCell | undefined {
    if (!this.runtime.hasRoom) return undefined;
    const { first } = this.large;
    const isLargeReady = first && (first.loaded || first.host.group.leaving) && this.hasRoomForLarge;
    this.isLargeNext = !this.isLargeNext;
    return (isLargeReady && (this.isLargeNext || this.small.size === 0) ? this.large : this.small).shift();
  }

  /**
   * The waiting large cells whose state should be in memory. The first always is, so that it can start when room comes
   * up.
   */
  upcoming(max: number): KeyCell[] {
    const { pending, operator } = this.runtime;
    const room = this.hasRoomForLarge && !this.large.first?.loaded ? operator.policy.concurrency - pending : 1;
    const cells = this.large.peek(Math.min(room, max));
    let { weight } = this;
    const last = cells.findIndex((cell) => {
      weight += weightOf(cell.stateBytes);
      return weight >= this.maxWeight;
    });
    return last < 0 ? cells : cells.slice(0, last + 1);
  }
}
