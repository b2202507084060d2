import { createHash } from 'node:crypto';

/** Draws that follow from a text alone, so a case does not change when others are added. */
export class Random {
  private block = Buffer.alloc(0);
  private blocks = 0;

  constructor(private readonly seed: string) {}

  /** A whole number from `low` to `high`, both included. */
  int(low: number, high: number): number {
    if (this.block.length === 0)
      this.block = createHash('sha256')
        .update(`${this.seed}/${this.blocks++}`)
        .digest();
    const draw = this.block.readUInt32BE();
    this.block = this.block.subarray(4);
    return low + Math.floor((draw / 2 ** 32) * (high - low + 1));
  }

  chance(probability: number): boolean {
    return this.int(0, 999) < probability * 1000;
  }

  pick<const T>(choices: readonly T[]): T {
    return choices[this.int(0, choices.length - 1)]!;
  }
}

/** `count` things named `prefix-0`, `prefix-1` and so on, each made from the draws of its name. */
export function seeded<T>(prefix: string, count: number, make: (random: Random) => T): ({ name: string } & T)[] {
  return Array.from({ length: count }, (_, n) => ({ name: `${prefix}-${n}`, ...make(new Random(`${prefix}-${n}`)) }));
}
