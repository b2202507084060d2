import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { type Event, lineBatches, type Result, type Task, totalsOf } from './workload.js';

/** A job per event, added in bulk; one worker with many jobs at a time, whose writes are pipelined. */
export default async function run({ input, events, redis }: Task): Promise<Result> {
  const connect = (options = {}): Redis => new Redis(redis, { maxRetriesPerRequest: null, protocol: 2, ...options });
  const connections = [connect(), connect(), connect({ enableAutoPipelining: true })] as const;
  const state = connections[2];
  const queue = new Queue<Event>('events', {
    connection: connections[0],
    defaultJobOptions: { removeOnComplete: true },
  });
  const add = async ({ data }: { data: Event }): Promise<void> => {
    await Promise.all([state.hincrby('counts', data.key, 1), state.hincrby('sums', data.key, data.amount)]);
  };
  const worker = new Worker<Event>('events', add, { connection: connections[1], concurrency: 200 });
  let done = 0;
  const completed = new Promise<void>((resolve) => worker.on('completed', () => ++done === events && resolve()));
  await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()]);

  const startedAt = performance.now();
  for await (const lines of lineBatches(input))
    await queue.addBulk(lines.map((line) => ({ name: 'add', data: JSON.parse(line) })));
  await completed;
  const seconds = (performance.now() - startedAt) / 1000;

  const totals = totalsOf(await state.hgetall('counts'), await state.hgetall('sums'));
  await Promise.all([worker.close(), queue.close()]);
  for (const connection of connections) connection.disconnect();
  return { seconds, totals };
}
