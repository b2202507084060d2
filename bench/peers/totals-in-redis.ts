import { createReadStream } from 'node:fs';
import { Redis } from 'ioredis';

/** The lines of a file, a couple of thousand at a time. */
export async function* lineBatches(path: string): AsyncGenerator<string[]> {
  let rest = '';
  for await (const piece of createReadStream(path, 'utf8')) {
    const lines = (rest + piece).split('\n');
    rest = lines.pop()!;
    yield lines;
  }
}

/** The totals of these keys as lines of JSON, from the two hashes that the loop and BullMQ both write. */
export async function storedTotals(url: string, keys: string[]): Promise<string[]> {
  const redis = new Redis(url);
  const reading = Promise.all([redis.hmget('counts', ...keys), redis.hmget('sums', ...keys)]);
  const [counts, sums] = await reading.finally(() => redis.disconnect());
  return keys.map((key, at) => JSON.stringify({ key, count: Number(counts[at]), sum: Number(sums[at]) }));
}
