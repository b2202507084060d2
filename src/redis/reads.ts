import type { FetchFields } from '../state/load.js';
import { STATE_TABLE, scoreFromText } from '../state/tables.js';
import type { IndexEntry } from '../timers/due-index.js';
import type { Link } from './link.js';
import type { Shards } from './shards.js';

/** About how much of a log is read at a time. */
const LOG_READ_BYTES = 1024 * 1024;
/** A worker that starts reads an index for each step in each key group, which in one script could hold Redis for seconds. */
const INDEXES_PER_CALL = 4096;

export interface LogEntry {
  task: string;
  number: number;
  frame: Buffer;
}

/** An entry with all the names and values that Redis holds for it. */
export interface TailedEntry extends LogEntry {
  fields: Buffer[];
}

/** The entries of a log after `cursor`, up to and including `end`. */
export interface LogRange {
  task: string;
  cursor: number;
  end: number;
}

/** Reads state for a session, or with `''` for a client. */
export function fieldFetcher(shards: Shards, session: string): FetchFields {
  return (requests, table = STATE_TABLE) =>
    shards.scatter(
      requests,
      ({ group }) => shards.map.ofGroup(group),
      async (link, share) => {
        const args = [session, table, share.map(({ group, fields }) => [group, fields])];
        const answers = await link.run<(Buffer | false)[][]>('fetch', args);
        return share.map(({ fields }, index) => fields.map((_, at) => answers[index]![at] || undefined));
      },
    );
}

/** Whether each of these groups has any state stored. */
export function haveState(shards: Shards, session: string, groups: number[]): Promise<boolean[]> {
  return shards.scatter(
    groups,
    (group) => shards.map.ofGroup(group),
    (link, share) => link.run<boolean[]>('has-table', [session, STATE_TABLE, share]),
  );
}

type IndexRequest = { group: number; table: string; limit: number };

export function fetchIndexes(shards: Shards, session: string, requests: IndexRequest[]): Promise<IndexEntry[][]> {
  return shards.scatter(
    requests,
    ({ group }) => shards.map.ofGroup(group),
    async (link, share) => {
      const lists: IndexEntry[][] = [];
      for (let from = 0; from < share.length; from += INDEXES_PER_CALL) {
        lists.push(...(await fetchIndexesFrom(link, session, share.slice(from, from + INDEXES_PER_CALL))));
      }
      return lists;
    },
  );
}

async function fetchIndexesFrom(link: Link, session: string, requests: IndexRequest[]): Promise<IndexEntry[][]> {
  const args = [session, requests.map(({ group, table, limit }) => [group, table, limit])];
  return (await link.run<Buffer[][]>('fetch-indexes', args)).map((flat) =>
    Array.from({ length: flat.length / 2 }, (_, at) => [
      flat[2 * at]!.toString(),
      scoreFromText(flat[2 * at + 1]!.toString()),
    ]),
  );
}

/** Reads ranges of one shard's logs, a bounded piece at a time. */
export async function* readLogs(link: Link, session: string, ranges: LogRange[]): AsyncGenerator<LogEntry[]> {
  const left = new Map(ranges.filter(({ cursor, end }) => cursor < end).map((range) => [range.task, { ...range }]));
  while (left.size > 0) {
    const requests = Array.from(left.values(), ({ task, cursor, end }) => [task, cursor + 1, end]);
    const found = await link.run<[Buffer, number, Buffer][]>('read-log', [session, requests, LOG_READ_BYTES]);
    const entries = found.map(([task, number, frame]) => ({ task: task.toString(), number, frame }));
    for (const { task, number } of entries) {
      const range = left.get(task)!;
      range.cursor = number;
      if (number === range.end) left.delete(task);
    }
    yield entries;
  }
}

/** Reads what follows each cursor, waiting up to `blockMs` for something to come. It is not fenced. */
export async function tailLogs(
  link: Link,
  logs: { task: string; cursor: number }[],
  count: number,
  blockMs: number | undefined,
): Promise<TailedEntry[]> {
  const args = ['COUNT', count, ...(blockMs === undefined ? [] : ['BLOCK', blockMs]), 'STREAMS'];
  for (const { task } of logs) args.push(link.keys.log(task));
  for (const { cursor } of logs) args.push(`0-${cursor}`);
  const streams = (await link.call((redis) => redis.callBuffer('XREAD', args))) as
    | [Buffer, [Buffer, Buffer[]][]][]
    | null;
  const prefixLength = link.keys.log('').length;
  return (streams ?? []).flatMap(([key, entries]) => {
    const task = key.toString('latin1', prefixLength);
    return entries.map(([id, fields]) => ({
      task,
      number: Number(id.toString('latin1', 2)),
      frame: fields[1]!,
      fields,
    }));
  });
}
