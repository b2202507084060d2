import type { BufferNode } from './shared-buffer.js';

/**
 * Completed matches that have not been emitted yet, as a binary heap ordered by the number of their first event.
 *
 * The order of ties matters: of the matches with the same first event, a skip strategy keeps only the one that is
 * emitted first. Flink uses Java's PriorityQueue here, which is not stable. To choose the same match, this heap moves
 * its items in the same way: past another only if that one is strictly earlier or later.
 */
export class CompletedMatches {
  /** `items` is in heap order. It is stored in that order, so that a reload does not change how ties come out. */
  constructor(public items: BufferNode[] = []) {}

  add(match: BufferNode): void {
    let at = this.items.push(match) - 1;
    while (at > 0 && this.swapIfEarlier(at, (at - 1) >> 1)) at = (at - 1) >> 1;
  }

  takeFirst(): BufferNode {
    const first = this.items[0]!;
    const last = this.items.pop()!;
    if (this.items.length > 0) {
      this.items[0] = last;
      this.siftDown(0);
    }
    return first;
  }

  /** Removes and returns the matches whose first event's number is below `number`. */
  takeBefore(number: number): BufferNode[] {
    if (!(this.startOf(0) < number)) return [];
    const removed = this.items.filter(({ first }) => first.number < number);
    this.items = this.items.filter(({ first }) => first.number >= number);
    for (let at = (this.items.length >> 1) - 1; at >= 0; at--) this.siftDown(at);
    return removed;
  }

  private siftDown(from: number): void {
    for (let at = from; ; ) {
      const left = 2 * at + 1;
      const child = this.startOf(left + 1) < this.startOf(left) ? left + 1 : left;
      if (!this.swapIfEarlier(child, at)) return;
      at = child;
    }
  }

  private swapIfEarlier(child: number, parent: number): boolean {
    if (this.startOf(child) >= this.startOf(parent)) return false;
    const { items } = this;
    [items[child], items[parent]] = [items[parent]!, items[child]!];
    return true;
  }

  /** The number of the first event of the match at this index, or `Infinity` past the end of the heap. */
  private startOf(at: number): number {
    return this.items[at]?.first.number ?? Infinity;
  }
}
