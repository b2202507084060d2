// A job per event, added in bulk; one worker with many jobs at a time, whose writes are pipelined.
import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import type { Payment } from '../workloads/totals.js';
import { lineBatches } from './totals-in-redis.js';

let connections: [Redis, Redis, Redis];
let queue: Queue<Payment>;
let worker: Worker<Payment>;

export async function open(redis: string): Promise<void> {
  const connect = (options = {}): Redis => new Redis(redis, { maxRetriesPerRequest: null, protocol: 2, ...options });
  connections = [connect(), connect(), connect({ enableAutoPipelining: true })];
  const state = connections[2];
  queue = new Queue('events', { connection: connections[0], defaultJobOptions: { removeOnComplete: true } });
  const add = async ({ data }: { data: Payment }): Promise<void> => {
    await Promise.all([state.hincrby('counts', data.key, 1), state.hincrby('sums', data.key, data.amount)]);
  };
  worker = new Worker('events', add, { connection: connections[1], concurrency: 200 });
  await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()]);
}

export async function run(input: string, events: number): Promise<void> {
  let done = 0;
  const completed = new Promise<void>((resolve) => worker.on('completed', () => ++done === events && resolve()));
  for await (const lines of lineBatches(input)) {
    await queue.addBulk(lines.map((line) => ({ name: 'add', data: JSON.parse(line) })));
  }
  await completed;
}

export async function close(): Promise<void> {
  await Promise.all([worker.close(), queue.close()]);
  for (const connection of connections) connection.disconnect();
}
