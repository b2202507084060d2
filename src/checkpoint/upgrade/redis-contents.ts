import { groupTask, parseTask } from '../../dispatcher/tasks.js';
import { STATE_TABLE } from '../../state/tables.js';
import { Writes } from '../../state/writes.js';
import { AdaptiveCount } from '../../storage/redis/plain-reads.js';
import { pairsOf } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { ObjectPart } from '../archive.js';
import type { StoredContents } from './lost-data.js';

/** Reads a job's data from Redis, without a session. The result is consistent only while the job is fenced. */
export async function contentsIn(shards: Shards): Promise<StoredContents> {
  return {
    positions: await ofAllShards(shards, 'positions'),
    async *parts(operators) {
      // Read logs in the order in which a message passes through them, so that one which moves meanwhile is still seen.
      const logs = [...(await cursorsIn(shards))];
      for (const kind of operators.length > 0 ? ['relay', 'group', 'sink'] : ['sink']) {
        for (const [task, cursor] of logs.filter(([task]) => parseTask(task).kind === kind)) {
          for await (const frames of entriesAfter(shards, task, cursor))
            yield frames.map((frame): ObjectPart => [task, 'entry', frame]);
        }
      }
      for (const operator of operators) {
        for (let group = 0; group < shards.map.keyGroups; group++) {
          for await (const fields of scan(shards, group, STATE_TABLE, `${operator}[:#]*`)) {
            const writes = new Writes();
            for (const [field, value] of fields) writes.set(STATE_TABLE, field, value);
            yield [[groupTask(group), 'writes', writes.pack()]];
          }
        }
      }
    },
  };
}

export async function cursorsIn(shards: Shards): Promise<Map<string, number>> {
  return new Map(Array.from(await ofAllShards(shards, 'cursors'), ([task, cursor]) => [task, Number(String(cursor))]));
}

export async function* entriesAfter(shards: Shards, task: string, cursor: number): AsyncGenerator<Buffer[]> {
  const link = shards.ofTask(task);
  const count = new AdaptiveCount();
  for (let last = `0-${cursor}`; ; ) {
    const entries = await link.call((redis) =>
      redis.xrangeBuffer(link.keys.log(task), `(${last}`, '+', 'COUNT', count.value),
    );
    const frames = entries.map(([, fields]) => fields[1]!);
    if (frames.length > 0) yield frames;
    if (frames.length < count.value) return;
    count.saw(frames);
    last = String(entries.at(-1)![0]);
  }
}

/**
 * Scans a table for the fields that match a glob pattern. A field may be returned twice. Operator ids contain no glob
 * characters, so they need no escaping.
 */
export async function* scan(
  shards: Shards,
  group: number,
  table: string,
  pattern: string,
): AsyncGenerator<Map<string, Buffer>> {
  const link = shards.ofGroup(group);
  const command = table.startsWith('by-') ? 'ZSCAN' : 'HSCAN';
  const count = new AdaptiveCount();
  let cursor = '0';
  do {
    const args = [link.keys.table(group, table), cursor, 'MATCH', pattern, 'COUNT', count.value];
    const [next, flat] = (await link.call((redis) => redis.callBuffer(command, args))) as [Buffer, Buffer[]];
    count.saw(flat);
    if (flat.length > 0) yield pairsOf(flat);
    cursor = String(next);
  } while (cursor !== '0');
}

async function ofAllShards(shards: Shards, hash: 'positions' | 'cursors'): Promise<Map<string, Buffer>> {
  const answers = await shards.each((link) => link.call((redis) => redis.callBuffer('HGETALL', link.keys[hash])));
  return pairsOf((answers as Buffer[][]).flat());
}
