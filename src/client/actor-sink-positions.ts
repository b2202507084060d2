/*
 * What the target job stores about one lane of an `actorSink`. To the target the lane is input, so these are split
 * positions, of the source `$jobs` that no code has. Checkpoints and savepoints carry them like any other.
 *
 * - A _mark_ says that one shard holds its share of the lane's records up to some id. It names the key groups and
 *   shards that it was made under, so it stays true when the target is restored with others.
 * - `written` is the sink's position after the last batch that a checkpoint of the target holds.
 *
 * Their names include the sender's instance, which keeps apart jobs of one name on different servers.
 */
import { keyGroupOf } from '../dispatcher/key-group.js';
import { ShardMap } from '../dispatcher/shard-map.js';
import { splitTask } from '../dispatcher/tasks.js';
import type { Link } from '../storage/redis/link.js';
import type { Shards } from '../storage/redis/shards.js';
import type { SinkContext } from '../streams/sink.js';
import { decodeSplitPosition, encodeSplitPosition } from '../streams/split-position.js';

/** How many of a lane's other instances keep their positions. Each start afresh or from a savepoint leaves one. */
const MAX_OTHER_INSTANCES = 100;

/** A record's place in the sender's output. Only ids of the same `log` can be compared. */
export interface RecordId {
  readonly log: string;
  readonly entry: number;
  readonly index: number;
}

/** Takes apart what `SinkChunk.idOf` gives. */
export function parseRecordId(id: string): RecordId {
  const [, log, entry = 0, index] = /^(.*?)(?:-(\d+))?-(\d+)$/.exec(id)!;
  return { log: log!, entry: Number(entry), index: Number(index) };
}

// The property names of these three are stored. `at` is the target's time when the position was written.
type Mark = RecordId & { keyGroups: number; shards: number; shard: number };
type Written = { written: string };
type Stored = (Mark | Written) & { at: number };

/** One position to be stored, in place of the one that was read. */
export interface PositionChange {
  readonly shard: number;
  readonly task: string;
  readonly expected: Buffer | undefined;
  readonly position: Buffer;
}

const readerOf = (bytes: Buffer): Stored => decodeSplitPosition(bytes).reader as Stored;

/** One lane's positions, as they were read and as this writer has changed them since. */
export class LanePositions {
  readonly written: string | undefined;
  private readonly marks: (Mark & { map: ShardMap })[] = [];

  private constructor(
    private readonly prefix: string,
    private readonly map: ShardMap,
    private readonly stored: Map<string, Buffer>,
  ) {
    for (const position of Array.from(stored.values(), readerOf)) {
      if ('written' in position) this.written = position.written;
      else this.marks.push({ ...position, map: new ShardMap(position.keyGroups, position.shards) });
    }
  }

  /** Reads the lane's positions from all shards, and deletes those of instances that are long gone. */
  static async read(shards: Shards, { job, id, lane, instance }: SinkContext): Promise<LanePositions> {
    const ofLane = splitTask('$jobs', `${job}/${id}/${lane}/`);
    const prefix = `${ofLane}${instance}/`;
    const found = (await shards.each((link) => scanPositions(link, ofLane))).flat();
    const own = found.filter(([task]) => task.startsWith(prefix));
    const others = found.filter(([task]) => !task.startsWith(prefix));
    if (others.length > MAX_OTHER_INSTANCES) await deleteOldest(shards, others);
    return new LanePositions(prefix, shards.map, new Map(own));
  }

  /** Whether the target had this record when the positions were read. */
  holds({ log, entry, index }: RecordId, key: string): boolean {
    return this.marks.some(
      (mark) =>
        (entry < mark.entry || (entry === mark.entry && index <= mark.index)) &&
        log === mark.log &&
        mark.map.ofGroup(keyGroupOf(key, mark.keyGroups)) === mark.shard,
    );
  }

  markChange(shard: number, last: RecordId, at: number): PositionChange {
    const { keyGroups, count: shards } = this.map;
    // A restore puts a position into the shard that its name hashes to, so the name is chosen to hash to this one.
    for (let salt = 0; ; salt++) {
      const task = `${this.prefix}${keyGroups}-${shards}-${shard}-${salt}`;
      if (this.map.ofTask(task) === shard) return this.change(task, { ...last, keyGroups, shards, shard, at });
    }
  }

  writtenChange(written: string, at: number): PositionChange {
    return this.change(`${this.prefix}written`, { written, at });
  }

  /** Call it once Redis has taken the change. */
  apply({ task, position }: PositionChange): void {
    this.stored.set(task, position);
  }

  private change(task: string, reader: Stored): PositionChange {
    const position = encodeSplitPosition({ reader, records: 0, watermark: -Infinity, status: 'active' });
    return { shard: this.map.ofTask(task), task, expected: this.stored.get(task), position };
  }
}

/** `prefix` is made of ids, which hold no character that is special in a pattern. */
async function scanPositions(link: Link, prefix: string): Promise<[task: string, position: Buffer][]> {
  // A cursor means nothing to another server, so a retry of the call begins the scan again.
  return link.call(async (redis) => {
    const found = new Map<string, Buffer>();
    let cursor = '0';
    do {
      const [next, flat] = await redis.hscanBuffer(link.keys.positions, cursor, 'MATCH', `${prefix}*`, 'COUNT', 1000);
      for (let at = 0; at < flat.length; at += 2) found.set(String(flat[at]), flat[at + 1]!);
      cursor = String(next);
    } while (cursor !== '0');
    return [...found];
  });
}

async function deleteOldest(shards: Shards, positions: [task: string, position: Buffer][]): Promise<void> {
  const instanceOf = (task: string): string => task.slice(0, task.lastIndexOf('/'));
  const newestFirst = positions.map(([task, bytes]) => ({ task, at: readerOf(bytes).at })).sort((a, b) => b.at - a.at);
  const kept = new Set([...new Set(newestFirst.map(({ task }) => instanceOf(task)))].slice(0, MAX_OTHER_INSTANCES));
  for (const { task } of newestFirst.filter(({ task }) => !kept.has(instanceOf(task)))) {
    const link = shards.ofTask(task);
    await link.call((redis) => redis.hdel(link.keys.positions, task));
  }
}
