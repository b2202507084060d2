const MAX_BLOCK = 512;

/**
 * A sorted set of integers. It is divided into blocks, so that an insertion or deletion shifts only one block's items.
 */
export class SortedTimes {
  /** No block is empty. */
  private readonly blocks: number[][] = [];

  constructor(times: number[]) {
    times.sort((a, b) => a - b);
    for (let at = 0; at < times.length; at += MAX_BLOCK) this.blocks.push(times.slice(at, at + MAX_BLOCK));
  }

  get first(): number | undefined {
    return this.blocks[0]?.[0];
  }

  /** The time must not be in the set. */
  add(time: number): void {
    const blockIndex = this.blockOf(time);
    const block = this.blocks[blockIndex];
    if (!block) {
      this.blocks.push([time]);
      return;
    }
    block.splice(countUpTo(block, time), 0, time);
    if (block.length > MAX_BLOCK) this.blocks.splice(blockIndex + 1, 0, block.splice(MAX_BLOCK / 2));
  }

  /** The time must be in the set. */
  delete(time: number): void {
    const blockIndex = this.blockOf(time);
    const block = this.blocks[blockIndex]!;
    if (block.length === 1) this.blocks.splice(blockIndex, 1);
    else block.splice(countUpTo(block, time) - 1, 1);
  }

  atOrBefore(time: number): number | undefined {
    const block = this.blocks[this.blockOf(time)];
    const count = block ? countUpTo(block, time) : 0;
    return count > 0 ? block![count - 1] : undefined;
  }

  atOrAfter(time: number): number | undefined {
    const blockIndex = this.blockOf(time);
    const block = this.blocks[blockIndex];
    return block && (block[countUpTo(block, time - 1)] ?? this.blocks[blockIndex + 1]?.[0]);
  }

  /** The last block that starts at or before the time, or else the first. */
  private blockOf(time: number): number {
    let low = 0;
    for (let high = this.blocks.length - 1; low < high; ) {
      const middle = (low + high + 1) >> 1;
      if (this.blocks[middle]![0]! <= time) low = middle;
      else high = middle - 1;
    }
    return low;
  }
}

/** How many times in the block are at or before `time`, by binary search. */
function countUpTo(block: number[], time: number): number {
  let low = 0;
  for (let high = block.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (block[middle]! <= time) low = middle + 1;
    else high = middle;
  }
  return low;
}
