import type { Trail } from './trail.js';

/**
 * Complete matches that have yet to be emitted, as a binary heap by first record. Of those with the same first record,
 * a skip strategy keeps only the one that comes out first. A stable queue would not pick the one that Flink picks; a
 * plain heap, which moves an item only past a strictly earlier or later one, does.
 */
export class HeldMatches {
  /** `items` are in heap order, which is stored. */
  constructor(public items: Trail[] = []) {}

  add(match: Trail): void {
    let at = this.items.push(match) - 1;
    while (at > 0 && this.swapIfEarlier(at, (at - 1) >> 1)) at = (at - 1) >> 1;
  }

  takeFirst(): Trail {
    const first = this.items[0]!;
    const last = this.items.pop()!;
    if (this.items.length > 0) {
      this.items[0] = last;
      this.sink(0);
    }
    return first;
  }

  /** Removes and returns those whose first record has a lower number. */
  takeBefore(number: number): Trail[] {
    if (!(this.start(0) < number)) return [];
    const removed = this.items.filter(({ first }) => first.number < number);
    this.items = this.items.filter(({ first }) => first.number >= number);
    for (let at = (this.items.length >> 1) - 1; at >= 0; at--) this.sink(at);
    return removed;
  }

  private sink(from: number): void {
    for (let at = from; ; ) {
      const left = 2 * at + 1;
      const child = this.start(left + 1) < this.start(left) ? left + 1 : left;
      if (!this.swapIfEarlier(child, at)) return;
      at = child;
    }
  }

  private swapIfEarlier(child: number, parent: number): boolean {
    if (this.start(child) >= this.start(parent)) return false;
    const { items } = this;
    [items[child], items[parent]] = [items[parent]!, items[child]!];
    return true;
  }

  private start(at: number): number {
    return this.items[at]?.first.number ?? Infinity;
  }
}
