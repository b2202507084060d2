import { type Endpoint, nameOf } from './address.js';

const SLOTS = 16_384;

/** The slot in which Redis Cluster keeps a key: CRC-16/XMODEM of its hash tag, or of all of it. */
export function slotOf(key: string): number {
  let crc = 0;
  for (const byte of Buffer.from(hashTagOf(key) ?? key)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc % SLOTS;
}

/** The part of a key's name in braces, by which Redis Cluster places it. */
export function hashTagOf(key: string): string | undefined {
  return /^[^{]*\{([^}]+)\}/.exec(key)?.[1];
}

export interface SlotRange {
  readonly from: number;
  readonly to: number;
  readonly master: Endpoint;
}

/** Which master has which keys. Outside a Cluster, one has them all. */
export class SlotMap {
  /** In the order of their first slots, which a failover does not change. */
  readonly masters: readonly Endpoint[];
  private readonly ranges: readonly SlotRange[];

  constructor(ranges: readonly SlotRange[]) {
    this.ranges = ranges.toSorted((a, b) => a.from - b.from);
    this.masters = [...new Map(this.ranges.map(({ master }) => [nameOf(master), master])).values()];
  }

  static of(master: Endpoint): SlotMap {
    return new SlotMap([{ from: 0, to: SLOTS - 1, master }]);
  }

  masterOf(key: string): Endpoint | undefined {
    const slot = slotOf(key);
    return this.ranges.find(({ to, from }) => slot <= to && from <= slot)?.master;
  }

  /** Chooses hash tags that place the shards on the masters round-robin, starting with the master of `JOB:0`. */
  tagsFor(job: string, count: number): string[] {
    const names = this.masters.map(nameOf);
    const placeOf = (tag: string): number => {
      const master = this.masterOf(tag);
      return master ? names.indexOf(nameOf(master)) : -1;
    };
    const home = Math.max(0, placeOf(`${job}:0`));
    return Array.from({ length: count }, (_, shard) => {
      const wanted = (home + shard) % names.length;
      let tag = `${job}:${shard}`;
      for (let tries = 1; shard > 0 && placeOf(tag) !== wanted; tries++) tag = `${job}:${shard}.${tries}`;
      return tag;
    });
  }
}
