import { cellField, STATE_TABLE } from '../../state/tables.js';
import { Fenced } from '../../storage/redis/link.js';
import { type AdaptiveCount, scanFields } from '../../storage/redis/plain-reads.js';
import type { Shards } from '../../storage/redis/shards.js';
import { type Place, rankOf, startOf } from './position.js';

/** About the most memory that a listing takes. A key group with more keys is listed in several passes. */
const MAX_LISTING_BYTES = 32 * 1024 * 1024;
/** What a listed key takes besides its characters. */
const KEY_OVERHEAD_BYTES = 64;
const COMMANDS_PER_STEP = 16;

/** A key that was found in a key group's state table. */
export interface ListedKey {
  readonly key: string;
  readonly group: number;
  /** The place just after it. Undefined if the next key has the same rank, since no place lies between the two. */
  readonly place: Place | undefined;
}

/** Finds the keys that follow a place in a scan's order, in one or more key groups of one shard. */
export class KeyListing {
  private readonly keys: ListedKey[] = [];
  private readonly groups: number[] = [];
  private after: Place;
  /** The state of the HSCAN over the group of `after`, and the Redis process to which its cursor belongs. */
  private cursor = '0';
  private server: string | undefined;
  /** The rank of each key found in that group. Those above `ceiling` are left for another pass. */
  private ranks = new Map<string, number>();
  private ceiling = Infinity;
  private bytes = 0;

  constructor(
    private readonly shards: Shards,
    /** The job's generation when the listing began. */
    readonly generation: string,
    private readonly query: { operator: string; prefix: string; after: Place },
    private readonly count: AdaptiveCount,
    private readonly maxBytes: number = MAX_LISTING_BYTES,
  ) {
    this.after = query.after;
  }

  /**
   * Sends a few commands. Once the listing is complete, it returns all keys from the query's place up to a later one,
   * in order. Throws `Fenced` if the listing has to begin again.
   */
  async advance(): Promise<{ keys: ListedKey[]; upTo: Place } | undefined> {
    const { shards, query } = this;
    const link = shards.ofGroup(query.after.group);
    const [, end] = shards.map.rangeOf(shards.map.ofGroup(query.after.group));
    const start = cellField(query.operator, query.prefix);
    for (let commands = 1; ; commands++) {
      const { cursor, fields, server } = await scanFields(link, this.after.group, start, this.cursor, this.count);
      if (server !== (this.server ?? server)) throw new Fenced('Redis has restarted or failed over');
      [this.cursor, this.server] = [cursor, server];
      for (const field of fields) this.add(field.toString('utf8', query.operator.length + 1));
      if (cursor !== '0') {
        if (commands < COMMANDS_PER_STEP) continue;
        return undefined;
      }
      const isLarge = this.ranks.size > this.count.value || this.ceiling < Infinity;
      this.endGroup();
      // Small groups are listed together, which saves round trips.
      if (isLarge || this.after.group === end || commands >= COMMANDS_PER_STEP / 2) break;
    }
    // HSCAN takes a lost table for an empty one, but a script does not.
    const requests = this.groups.map((group) => ({ group, fields: [] }));
    await link.run('fetch', { session: '', name: STATE_TABLE, requests }, this.server);
    return { keys: this.keys, upTo: this.after };
  }

  private add(key: string): void {
    const rank = rankOf(key);
    if (rank <= this.after.rank || rank > this.ceiling || this.ranks.has(key)) return;
    this.ranks.set(key, rank);
    this.bytes += sizeOf(key);
    if (this.bytes <= this.maxBytes) return;
    const sorted = Float64Array.from(this.ranks.values()).sort();
    this.ceiling = sorted[Math.floor((sorted.length - 1) * 0.75)]!;
    for (const [each, eachRank] of this.ranks) {
      if (eachRank <= this.ceiling) continue;
      this.ranks.delete(each);
      this.bytes -= sizeOf(each);
    }
  }

  private endGroup(): void {
    const { group } = this.after;
    const sorted = [...this.ranks].sort((a, b) => a[1] - b[1]);
    for (const [at, [key, rank]] of sorted.entries()) {
      this.keys.push({ key, group, place: sorted[at + 1]?.[1] === rank ? undefined : { group, rank } });
    }
    this.groups.push(group);
    this.after = this.ceiling < Infinity ? { group, rank: this.ceiling } : startOf(group + 1);
    this.ranks = new Map();
  }
}

const sizeOf = (key: string): number => KEY_OVERHEAD_BYTES + 2 * key.length;
