/** A binary heap by time. Items with the same time come out in the order they went in. */
export class TimeHeap<T> {
  private entries: { time: number; serial: number; item: T }[] = [];
  private serial = 0;

  get size(): number {
    return this.entries.length;
  }

  get firstTime(): number | undefined {
    return this.entries[0]?.time;
  }

  get first(): T | undefined {
    return this.entries[0]?.item;
  }

  /** With `isFirst`, the item goes before all others with the same time. */
  push(time: number, item: T, isFirst = false): void {
    const { entries } = this;
    const entry = { time, serial: isFirst ? -++this.serial : ++this.serial, item };
    let at = entries.length;
    for (let parent = (at - 1) >> 1; at > 0 && before(entry, entries[parent]!); parent = (at - 1) >> 1) {
      entries[at] = entries[parent]!;
      at = parent;
    }
    entries[at] = entry;
  }

  pop(): T | undefined {
    const { entries } = this;
    const first = entries[0];
    const last = entries.pop();
    if (!last || last === first) return first?.item;
    let at = 0;
    for (let child = 1; child < entries.length; child = 2 * at + 1) {
      if (child + 1 < entries.length && before(entries[child + 1]!, entries[child]!)) child++;
      if (!before(entries[child]!, last)) break;
      entries[at] = entries[child]!;
      at = child;
    }
    entries[at] = last;
    return first!.item;
  }

  /** In no particular order. */
  items(): T[] {
    return this.entries.map(({ item }) => item);
  }

  clear(): void {
    this.entries = [];
  }
}

function before(a: { time: number; serial: number }, b: { time: number; serial: number }): boolean {
  return a.time < b.time || (a.time === b.time && a.serial < b.serial);
}
