import { randomBytes } from 'node:crypto';
import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Queue } from 'bullmq';
import { bullmqSource, fileSource, redisStreamSource, type Source } from 'keyloom';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { contextOf, range } from '../connectors/by-hand.js';
import { startRedis } from '../support/redis.js';
import { scratch } from '../support/scratch.js';

const server = await startRedis();
afterAll(server.stop);
const redis = server.client();

async function open<T>(source: Source<T>) {
  const context = contextOf();
  const reader = await source.open((await source.splits(context))[0]!, undefined, context);
  onTestFinished(() => reader.close());
  const drain = async (): Promise<void> => {
    for (let batch = await reader.read(); batch && !batch.caughtUp; ) batch = await reader.read();
  };
  return { reader, drain, lag: () => reader.lag!() };
}

test('a Redis Stream tells how many entries are unread, also while nobody reads', async () => {
  const add = (count: number) => Promise.all(range(0, count).map((n) => redis.xadd('events', '*', 'n', n)));
  await add(30);
  const { lag, drain } = await open(redisStreamSource('events', { redis: server.url }));
  expect(await lag()).toEqual({ amount: 30, unit: 'records' });
  await drain();
  expect(await lag()).toEqual({ amount: 0, unit: 'records' });
  await add(7);
  expect(await lag()).toEqual({ amount: 7, unit: 'records' });
});

test('a BullMQ queue counts the jobs that are ready, and not the delayed ones', async () => {
  const queue = new Queue('work', { connection: redis });
  await queue.addBulk([{}, {}, { priority: 3 }, { delay: 3_600_000 }].map((opts) => ({ name: 'n', data: 1, opts })));
  const { lag, drain } = await open(bullmqSource('work', { redis: server.url }));
  expect(await lag()).toEqual({ amount: 3, unit: 'records' });
  await drain();
  expect(await lag()).toEqual({ amount: 0, unit: 'records' });
});

test.for(['log.txt', 'log.txt.gz'])('%s tells how many of its stored bytes are unread', async (name) => {
  const text = Buffer.from(
    randomBytes(1_500_000)
      .toString('hex')
      .replace(/.{100}/g, '$&\n'),
  );
  const bytes = name.endsWith('.gz') ? gzipSync(text) : text;
  const path = join(scratch(), name);
  writeFileSync(path, bytes);
  const { reader, lag, drain } = await open(fileSource(path));
  await reader.read();
  const { amount, ...rest } = (await lag())!;
  expect(rest).toEqual({ unit: 'bytes', total: bytes.length });
  expect(amount).toBeGreaterThan(0);
  expect(amount).toBeLessThan(bytes.length);
  await drain();
  expect(await lag()).toMatchObject({ amount: 0 });
});

test('a followed file counts what was appended since the last read', async () => {
  const path = join(scratch(), 'log.txt');
  writeFileSync(path, 'one\ntwo\n');
  const { lag, drain } = await open(fileSource(path, { follow: true }));
  await drain();
  appendFileSync(path, 'three\n');
  expect(await lag()).toEqual({ amount: 6, unit: 'bytes', total: 14 });
});
