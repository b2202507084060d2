// A stream entry per event, pipelined; a consumer group that adds up each batch in memory before it writes.
import { Redis } from 'ioredis';
import type { Payment, Total } from '../workloads/totals.js';
import { lineBatches } from './totals-in-redis.js';

// Batches of 500 were slower, and batches of 5,000 no faster.
const BATCH = 2000;

// One atomic step per batch, with one argument: add the batch's totals, acknowledge it, and trim.
const APPLY = `
local batch = cjson.decode(ARGV[1])
local totals, ids = batch[1], batch[2]
for at = 1, #totals, 3 do
  redis.call('HINCRBY', 'counts', totals[at], totals[at + 1])
  redis.call('HINCRBY', 'sums', totals[at], totals[at + 2])
end
redis.call('XACK', 'events', 'workers', unpack(ids))
redis.call('XTRIM', 'events', 'MINID', '~', ids[#ids])`;

let producer: Redis;
let reader: Redis;
let writer: Redis;
let sha: string;

function addTo(totals: Map<string, Total>, { key, amount }: Payment): void {
  const total = totals.get(key);
  if (!total) {
    totals.set(key, { count: 1, sum: amount });
    return;
  }
  total.count++;
  total.sum += amount;
}

export async function open(redis: string): Promise<void> {
  const connect = (): Redis => new Redis(redis, { protocol: 2 });
  [producer, reader, writer] = [connect(), connect(), connect()];
  await reader.xgroup('CREATE', 'events', 'workers', '0', 'MKSTREAM');
  sha = (await writer.script('LOAD', APPLY)) as string;
}

export async function run(input: string, events: number): Promise<void> {
  const produce = async (): Promise<void> => {
    let inFlight: Promise<unknown> = Promise.resolve();
    for await (const lines of lineBatches(input)) {
      const pipeline = producer.pipeline();
      for (const line of lines) pipeline.xadd('events', '*', 'e', line);
      await inFlight;
      inFlight = pipeline.exec();
    }
    await inFlight;
  };
  const consume = async (): Promise<void> => {
    let inFlight: Promise<unknown> = Promise.resolve();
    for (let done = 0; done < events; ) {
      const reply = await reader.xreadgroup(
        'GROUP',
        'workers',
        'one',
        'COUNT',
        BATCH,
        'BLOCK',
        1000,
        'STREAMS',
        'events',
        '>',
      );
      const entries = (reply as [string, [string, string[]][]][] | null)?.[0]?.[1] ?? [];
      if (entries.length === 0) continue;
      const totals = new Map<string, Total>();
      for (const [, fields] of entries) addTo(totals, JSON.parse(fields[1]!));
      const flat: unknown[] = [];
      for (const [key, { count, sum }] of totals) flat.push(key, String(count), String(sum));
      await inFlight;
      inFlight = writer.evalsha(sha, 0, JSON.stringify([flat, entries.map(([id]) => id)]));
      done += entries.length;
    }
    await inFlight;
  };
  await Promise.all([produce(), consume()]);
}

export function close(): void {
  for (const connection of [producer, reader, writer]) connection.disconnect();
}
