// The least that a request and its reply can cost on Redis Streams: an XADD and a blocked XREAD each way.
import { Redis } from 'ioredis';
import type { Figures } from '../harness/trial.js';
import { type Calling, makeCalls } from '../workloads/calls.js';

/** Gives a function that waits for the stream's next entry. */
function readerOf(url: string, stream: string): () => Promise<string[]> {
  const redis = new Redis(url, { protocol: 2 });
  let cursor = '0';
  return async () => {
    const reply = await redis.xread('COUNT', 1, 'BLOCK', 0, 'STREAMS', stream, cursor);
    const [id, fields] = reply![0]![1][0]!;
    cursor = id;
    return fields;
  };
}

export function serve(url: string): void {
  const [next, writer] = [readerOf(url, 'requests'), new Redis(url, { protocol: 2 })];
  const totals = new Map<string, number>();
  void (async () => {
    for (;;) {
      const [key, amount] = (await next()) as [string, string];
      totals.set(key, (totals.get(key) ?? 0) + Number(amount));
      void writer.xadd('replies', '*', key, totals.get(key)!);
    }
  })();
}

/** For one caller only. */
export function callAll(url: string, calling: Calling): Promise<Figures> {
  const [next, writer] = [readerOf(url, 'replies'), new Redis(url, { protocol: 2 })];
  return makeCalls(calling, async (key, amount) => {
    void writer.xadd('requests', '*', key, amount);
    return Number((await next())[1]);
  });
}
