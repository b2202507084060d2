/** A first-in, first-out queue. An array's `shift` takes time in proportion to its length once that is large. */
export class Queue<T> {
  private items: T[] = [];
  private start = 0;

  get size(): number {
    return this.items.length - this.start;
  }

  get first(): T | undefined {
    return this.items[this.start];
  }

  /** The first `count` items, or all if there are fewer. They stay in the queue. */
  peek(count: number): T[] {
    return this.items.slice(this.start, this.start + count);
  }

  push(item: T): void {
    this.items.push(item);
  }

  /** Removes an item if it is there. It takes time in proportion to the queue's length. */
  remove(item: T): void {
    const at = this.items.indexOf(item, this.start);
    if (at >= 0) this.items.splice(at, 1);
  }

  shift(): T | undefined {
    const item = this.items[this.start];
    this.items[this.start++] = undefined as T;
    if (2 * this.start >= this.items.length) {
      this.items = this.items.slice(this.start);
      this.start = 0;
    }
    return item;
  }
}
