import { cpSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Client, connect, start } from 'keyloom';
import { startRedis } from '../support/redis.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { SALES, Sample, TOKENS } from './sample-job.js';

/** The newest format that a release has written. Its fixtures, and all older ones, never change. */
export const RELEASED_FORMAT = 1;

export const fixturesOf = (format: number): string => join(import.meta.dirname, 'fixtures', String(format));

export const RECORD = 'keyloom:{sample:0}:job';
const log = { info: () => {}, warn: () => {}, error: console.error };

async function open(sample: Sample) {
  const [redis, checkpoints] = [await startRedis(), scratch()];
  const worker = await start(sample.job(), { redis: redis.url, checkpoints, shards: 3, log });
  const client = await connect('sample', { redis: redis.url });
  await sendMessages(client, sample);
  return { redis, checkpoints, worker, client };
}

async function sendMessages(client: Client, { till }: Sample): Promise<void> {
  await client.call(till, 'main', { idempotencyKey: 'first' }).take(1);
  for (let amount = 2; amount <= 100; amount++) await client.call(till, 'main').take(amount);
  await client.send(till, 'main', { delay: '36500d' }).take(1000);
  await client.call(till, 'bell').ring();
  for (const text of ['first in line', 'second in line']) await client.send(till, 'queue').wait(text);
  for (let token = 0; token < TOKENS; token++) await client.send(till, `stop ${token}`).pass({ token, hops: 0 });
}

/** What the job gives when nothing interrupts it. */
async function writeExpected(folder: string): Promise<void> {
  const sample = new Sample();
  const { redis, worker, client } = await open(sample);
  await worker.finished;
  await until(async () => (await client.savepoint()) && sample.output.includes('till-out "bell"'), 'the bell');
  await Promise.all([worker.stop(), client.close()]);
  await redis.stop();
  writeFileSync(join(folder, 'output.txt'), `${sample.output.sort().join('\n')}\n`);
}

/** A savepoint, a later checkpoint with undelivered output, and Redis with one more message than that. */
async function writeInterrupted(folder: string): Promise<void> {
  const sample = Object.assign(new Sample(), { limit: SALES.length / 2, isHeld: true });
  const { redis, checkpoints, worker, client } = await open(sample);
  await until(async () => (await client.deadLetters()).length > 0, 'the dead letter');
  const { location } = await client.savepoint({ name: 'sample' });
  cpSync(location, join(folder, 'savepoint'), { recursive: true });
  rmSync(join(location, '..'), { recursive: true });
  if (sample.output.length > 0) throw new Error(`Output came before the savepoint: ${sample.output}`);

  Object.assign(sample, { limit: SALES.length * 0.75, isSinkStalled: true });
  await until(async () => Number(await redis.command('HGET', RECORD, 'output')), 'output');
  await client.call(sample.till, 'checkpointed', { durable: true }).take(1);
  await client.call(sample.till, 'only in Redis').take(1);
  await worker.stop({ timeout: 0 });
  await client.close();
  // It names a folder of this machine.
  await redis.command('HDEL', RECORD, 'savepoints');
  writeFileSync(join(folder, 'redis.rdb'), await redis.dump());
  await redis.stop();
  cpSync(checkpoints, join(folder, 'store'), { recursive: true });
  // They name this machine.
  const generations = join(folder, 'store/sample/generations');
  for (const name of readdirSync(generations)) writeFileSync(join(generations, name), '');
}

/** Writes the fixtures of the newest format. */
export async function writeFixtures(folder: string): Promise<void> {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  await Promise.all([writeExpected(folder), writeInterrupted(folder)]);
}
