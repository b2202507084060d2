import { FlowProducer, type JobsOptions, Queue, Worker } from 'bullmq';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { SetupError } from '../../src/base/errors.js';
import type { BullmqJob } from '../../src/connectors/bullmq/reader.js';
import { bullmqSink } from '../../src/connectors/bullmq/sink.js';
import { type BullmqSourceOptions, bullmqSource } from '../../src/connectors/bullmq/source.js';
import { sinkConformance, sourceConformance } from '../../src/testing/conformance/index.js';
import { blockTimeouts } from '../support/block-timeouts.js';
import { startProxy } from '../support/proxy.js';
import { startRedis } from '../support/redis.js';
import { until } from '../support/until.js';
import { range, readerOf, uniqueName, writerOf } from './by-hand.js';

const server = await startRedis();
afterAll(server.stop);
const connection = server.client().setMaxListeners(0);
const redis = server.url;

function newQueue() {
  const queue = new Queue<number>(uniqueName(), { connection });
  return {
    queue,
    add: (numbers: number[], opts?: JobsOptions) => queue.addBulk(numbers.map((data) => ({ name: 'n', data, opts }))),
    source: (options?: Partial<BullmqSourceOptions>) => bullmqSource<number>(queue.name, { redis, ...options }),
    counts: () => queue.getJobCounts('waiting', 'active', 'completed', 'failed'),
    waiting: async () => (await queue.getWaiting()).map((job) => job.data),
  };
}

const dataOf = ({ records }: { records: BullmqJob<number>[] }): number[] => records.map((job) => job.data);

describe.concurrent('conformance of the source', () => {
  const checks = sourceConformance<BullmqJob<number>>({
    records: 300,
    setUp: () => ({ ...newQueue(), numberOf: (job) => job.data }),
  });
  for (const check of checks) test(check.name, check.run);
});

describe('conformance of the sink', () => {
  const checks = sinkConformance<unknown>({
    guarantee: 'at-least-once',
    unwritable: new Date(Number.NaN),
    setUp() {
      const { queue, waiting } = newQueue();
      return { sink: () => bullmqSink(queue.name, { redis }), record: (n) => n, visible: waiting };
    },
  });
  for (const check of checks) test(check.name, check.run);
});

describe('bullmqSource', () => {
  test('completes a job only once a checkpoint covers it, and then forgets it', async () => {
    const { queue, add, source, counts } = newQueue();
    const [job] = await add([0]);
    const reader = await readerOf(source());
    const first = await reader.drain();
    expect(first.records).toEqual([{ id: job!.id, name: 'n', data: 0, timestamp: job!.timestamp }]);
    await add([1, 2], { removeOnComplete: true });
    const second = await reader.drain();
    expect(await counts()).toEqual({ waiting: 0, active: 3, completed: 0, failed: 0 });
    await reader.checkpointed(first.position);
    expect(await counts()).toEqual({ waiting: 0, active: 2, completed: 1, failed: 0 });
    await reader.checkpointed(second.position);
    expect(await counts()).toEqual({ waiting: 0, active: 0, completed: 1, failed: 0 });
    const key = `bull:${queue.name}.keyloom:job:io`;
    expect([await connection.xlen(`${key}:journal`), await connection.hlen(`${key}:taken`)]).toEqual([0, 0]);
  });

  test.for([
    [true, 0],
    [2, 2],
    [{ age: 3600, count: 3 }, 3],
  ] as const)('removes completed jobs with removeOnComplete: %o', async ([removeOnComplete, completed]) => {
    const { add, source, counts } = newQueue();
    await add(range(0, 5));
    const reader = await readerOf(source({ removeOnComplete }));
    await reader.checkpointed((await reader.drain()).position);
    expect(await counts()).toMatchObject({ active: 0, completed });
  });

  test('asks again for delayed jobs sooner than after a second', async () => {
    const timeouts = await blockTimeouts(connection);
    const reader = await readerOf(newQueue().source());
    await reader.drain();
    await reader.read();
    await until(() => timeouts.length > 0, 'a wait');
    expect(timeouts).toContain(0.25);
  });

  test('renews its locks while it is not asked to read, and those of the reader before it', async () => {
    const { queue, add, source } = newQueue();
    await add([0]);
    const first = await readerOf(source());
    const { position } = await first.drain();
    await first.close();
    await readerOf(source({ lock: '1500ms' }), position);
    const expiry = () => connection.call('PEXPIRETIME', queue.toKey('1:lock')) as Promise<number>;
    const taken = await expiry();
    expect(taken).toBeLessThanOrEqual(Date.now() + 1500);
    await until(async () => (await expiry()) > taken, 'the lock to be renewed');
  });

  test('keeps the order when a stale reader takes a job that it can no longer enter', async () => {
    const { queue, add, source } = newQueue();
    await add([0]);
    const reader = await readerOf(source());
    await reader.drain();
    await add([1, 2, 3]);
    const stale = new Worker(queue.name, null, { connection });
    onTestFinished(() => stale.close(true));
    expect((await stale.getNextJob('keyloom:job:io', { block: false })).data).toBe(1);
    expect(dataOf(await reader.drain())).toEqual([1, 2, 3]);
  });

  test('completes a job whose lock has run out', async () => {
    const { queue, add, source, counts } = newQueue();
    await add([0]);
    const reader = await readerOf(source());
    const { position } = await reader.drain();
    await connection.del(queue.toKey('1:lock'));
    await reader.checkpointed(position);
    expect(await counts()).toMatchObject({ active: 0, completed: 1 });
  });

  test('reads a job once, however often it stalls, also after a checkpoint has covered it', async () => {
    const { queue, add, source, counts } = newQueue();
    await add(range(0, 20));
    const reader = await readerOf(source({ lock: 100 }));
    const { position } = await reader.drain();
    for (const last of [false, false, true]) {
      await connection.del(range(1, 20).map((id) => queue.toKey(`${id}:lock`)));
      await until(async () => (await counts()).waiting === 20, 'the jobs to stall');
      if (last) await reader.checkpointed(position);
      expect(dataOf(await reader.drain())).toEqual([]);
    }
    await until(async () => {
      expect(dataOf(await reader.drain())).toEqual([]);
      return (await counts()).completed === 20;
    }, 'the jobs to be completed');
  });

  test.for([
    ['taking jobs', 'moveToActive|Move next job|prepareJobForProcessing'],
    ['entering them in the journal', 'local known'],
    ['completing them', 'returnvalue'],
    ['removing them from the journal', "'HDEL', takenKey"],
  ])('gives each job once, in order, when the connection drops while %s', async ([, script]) => {
    const { add, source, counts } = newQueue();
    await add(range(0, 50));
    const proxy = await startProxy(server);
    onTestFinished(proxy.stop);
    const reader = await readerOf(source({ redis: proxy.url }));
    const cut = proxy.cutBeforeReply(new RegExp(script!));
    const seen: number[] = [];
    let position: unknown;
    const readOn = async (from: typeof reader): Promise<void> => {
      while (seen.length < 50) {
        const batch = await from.read();
        seen.push(...dataOf(batch));
        position = batch.position;
        await from.checkpointed(position);
      }
    };
    await expect(readOn(reader)).rejects.not.toBeInstanceOf(SetupError);
    await cut;

    await readOn(await readerOf(source(), position));
    expect(seen).toEqual(range(0, 50));
    expect(await counts()).toEqual({ waiting: 0, active: 0, completed: 50, failed: 0 });
  });

  test('gets the jobs that a stale reader has taken', async () => {
    const { add, source } = newQueue();
    const stale = await readerOf(source());
    await stale.drain();
    const pending = stale.read().catch(() => {});
    const reader = await readerOf(source({ lock: 300 }));
    await add([0]);
    await pending;
    await expect(stale.read()).rejects.toThrow('Another worker has taken over');
    expect(await until(async () => (await reader.read()).records[0], 'the job')).toMatchObject({ data: 0 });
  });

  test('takes a reused id and a retried job for new work', async () => {
    const { queue, add, source, counts } = newQueue();
    await add([0], { jobId: 'same', timestamp: 1 });
    const reader = await readerOf(source());
    const first = await reader.drain();
    await connection.del(queue.toKey('same:lock'));
    await queue.remove('same');
    const [job] = await add([1], { jobId: 'same' });
    const second = await reader.drain();
    expect(dataOf(second)).toEqual([1]);
    await reader.checkpointed(first.position);
    expect(await counts()).toMatchObject({ active: 1, completed: 0 });
    await reader.checkpointed(second.position);
    await job!.retry('completed');
    expect(dataOf(await reader.drain())).toEqual([1]);
  });

  test('hands uncovered jobs to a job that starts afresh, and warns one that is set back', async () => {
    const { add, source } = newQueue();
    await add([0]);
    const reader = await readerOf(source());
    await reader.checkpointed((await reader.drain()).position);
    await add([1]);
    await reader.drain();
    const setBack = await readerOf(source());
    expect(dataOf(await setBack.drain())).toEqual([1]);
    expect(setBack.warnings).toEqual([expect.stringContaining('cannot be read again')]);
    const afresh = await readerOf(source(), undefined, 'second');
    expect([dataOf(await afresh.drain()), afresh.warnings]).toEqual([[1], []]);
  });

  test('misses no new job when its position is ahead of a Redis that has lost its data', async () => {
    const { add, source } = newQueue();
    await add([0]);
    expect(dataOf(await (await readerOf(source(), '9000000000000-5')).drain())).toEqual([0]);
  });

  test('pauses at maxActive without counting as caught up', async () => {
    const { add, source, counts } = newQueue();
    await add(range(0, 12));
    const reader = await readerOf(source({ maxActive: 10 }));
    const paused = await until(async () => {
      const batch = await reader.read();
      return batch.records.length === 0 && batch;
    }, 'the source to pause');
    expect(paused.caughtUp).toBe(false);
    expect(await counts()).toMatchObject({ waiting: 2, active: 10 });
    await reader.checkpointed(paused.position);
    expect(dataOf(await reader.drain())).toEqual([10, 11]);
  });

  test('follows priorities, delays and schedulers', async () => {
    const { queue, add, source } = newQueue();
    await add([2], { priority: 5 });
    await add([1], { priority: 1 });
    const reader = await readerOf(source());
    expect(dataOf(await reader.drain())).toEqual([1, 2]);
    await add([3], { delay: 50 });
    await queue.upsertJobScheduler('tick', { every: 100, limit: 3 }, { data: 4 });
    const seen: number[] = [];
    await until(async () => seen.push(...dataOf(await reader.read())) === 4, 'four more jobs');
    expect(seen.toSorted()).toEqual([3, 4, 4, 4]);
  });

  test('releases a parent when its child is covered, and fails one whose child has failed', async () => {
    const { queue, source, counts } = newQueue();
    const elsewhere = new Worker(uniqueName(), () => Promise.reject(new Error('No.')), { connection });
    onTestFinished(() => elsewhere.close());
    const flows = new FlowProducer({ connection });
    const parent = { name: 'parent', queueName: queue.name };
    await flows.add({ ...parent, data: 1, children: [{ name: 'child', queueName: queue.name, data: 0 }] });
    const failing = { name: 'child', queueName: elsewhere.name, opts: { failParentOnFailure: true } };
    await flows.add({ ...parent, data: 2, children: [failing] });
    const reader = await readerOf(source());
    const seen: number[] = [];
    await until(async () => {
      const batch = await reader.read();
      seen.push(...dataOf(batch));
      await reader.checkpointed(batch.position);
      const { completed, failed } = await counts();
      return completed === 2 && failed === 1;
    }, 'both flows to end');
    expect(seen).toEqual([0, 1]);
  });

  test('rejects a job whose data is not JSON, and goes on', async () => {
    const { queue, add, source, counts } = newQueue();
    await add([0, 1]);
    await connection.hset(queue.toKey('1'), 'data', '{"n": NaN}');
    const reader = await readerOf(source());
    expect((await reader.read()).rejected).toMatchObject([{ raw: '{"n": NaN}', place: `queue ${queue.name} job 1` }]);
    const rest = await reader.drain();
    expect(dataOf(rest)).toEqual([1]);
    await reader.checkpointed(rest.position);
    expect(await counts()).toMatchObject({ active: 0, completed: 2 });
  });

  test('names what is wrong with its settings', () => {
    expect(() => bullmqSource('a:b', { redis })).toThrow('contain a colon');
    expect(() => bullmqSource('q', { redis, lock: 'long' })).toThrow("lock option of bullmqSource('q') is 'long'");
    expect(() => bullmqSource('q', { redis, removeOnComplete: -1 })).toThrow('removeOnComplete option');
    expect(() => bullmqSource('q', { connection } as never)).toThrow("no option 'connection'");
  });
});

describe('bullmqSink', () => {
  test('sets names and options by record, and rejects only the record whose options are wrong', async () => {
    const { queue } = newQueue();
    const sink = bullmqSink<{ to: string; priority: number }>(queue.name, {
      redis,
      name: (mail) => `mail-${mail.to}`,
      jobOptions: ({ priority }) => ({ priority, delay: '1h', attempts: 3, backoff: { type: 'fixed', delay: '2s' } }),
    });
    const writer = await writerOf(sink);
    await writer.write('a', [
      { to: 'x', priority: 0.5 },
      { to: 'y', priority: 2 },
    ]);
    const opts = { priority: 2, delay: 3_600_000, attempts: 3, backoff: { type: 'fixed', delay: 2000 } };
    expect(await queue.getDelayed()).toMatchObject([{ name: 'mail-y', data: { to: 'y', priority: 2 }, opts }]);
    expect(writer.rejected).toEqual([[{ to: 'x', priority: 0.5 }, expect.stringContaining('priority')]]);
    expect(() => bullmqSink('q', { redis, jobOptions: { jobId: 'x' } as never })).toThrow("no option 'jobId'");
  });

  test('adds no second job for a batch that was cut short, even when the first has run and is gone', async () => {
    const { queue, counts } = newQueue();
    const ran: number[] = [];
    const worker = new Worker<number>(queue.name, async (job) => ran.push(job.data), { connection });
    onTestFinished(() => worker.close());
    const sink = bullmqSink<number>(queue.name, { redis, jobOptions: { removeOnComplete: true } });
    const cutShort = () => Promise.reject(new Error('Cut short.'));
    await expect((await writerOf(sink)).write('a', [0, 1], cutShort)).rejects.toThrow('Cut short.');
    await until(async () => ran.length === 2 && (await counts()).active === 0, 'the jobs to run');

    await (await writerOf(sink)).write('a', [0, 1], [2]);
    await until(() => ran.includes(2), 'the last job to run');
    expect(ran).toEqual([0, 1, 2]);
    expect((await writerOf(sink)).position).toBe('a');
  });

  test('adds no second job after deduplicateFor while the first still exists', async () => {
    const { queue, waiting } = newQueue();
    const writer = await writerOf(bullmqSink<number>(queue.name, { redis, deduplicateFor: 1 }));
    await writer.write('a', [7, 7]);
    await until(async () => (await connection.keys(queue.toKey('de:*'))).length === 0, 'the marks to expire');
    await writer.write('a', [7, 7]);
    expect(await waiting()).toEqual([7, 7]);
  });
});

describe('a queue that holds its jobs back', () => {
  test.for([
    ['is paused', (queue: Queue) => queue.pause()],
    ['is at its rate limit', (queue: Queue) => queue.setGlobalRateLimit(1, 600_000)],
    ['is at its global concurrency', (queue: Queue) => queue.setGlobalConcurrency(1)],
  ] as const)('is not caught up while it %s, so no watermark passes those jobs', async ([, holdBack]) => {
    const { queue, add, source } = newQueue();
    await holdBack(queue);
    await add([0, 1]);
    const reader = await readerOf(source());
    for (let reads = 0; reads < 3; reads++) expect((await reader.read()).caughtUp).toBe(false);
  });
});

describe('a queue whose other users have BullMQ 5', () => {
  /** Pauses, adds and resumes by the commands of BullMQ 5.81. */
  async function olderQueue() {
    const { queue } = newQueue();
    const [meta, wait, paused] = [queue.toKey('meta'), queue.toKey('wait'), queue.toKey('paused')];
    await until(() => connection.hget(meta, 'version'), 'the queue to be made');
    await connection.hset(meta, 'version', 'bullmq:5.81.6');
    const rename = async (from: string, to: string) => (await connection.exists(from)) && connection.rename(from, to);
    return Object.assign(queue, {
      pause: () => rename(wait, paused).then(() => connection.hset(meta, 'paused', 1)),
      addWhilePaused: (data: number) => queue.add('n', data).then(() => connection.lmove(wait, paused, 'LEFT', 'LEFT')),
      resume: () => rename(paused, wait).then(() => connection.hdel(meta, 'paused')),
    });
  }

  test('keeps what the sink adds during a pause, in order', async () => {
    const queue = await olderQueue();
    const writer = await writerOf(bullmqSink<number>(queue.name, { redis }));
    await queue.pause();
    await writer.write('1', [0, 1]);
    await queue.addWhilePaused(2);
    await writer.write('2', [3]);
    await queue.resume();
    expect((await queue.getWaiting()).map((job) => job.data)).toEqual([0, 1, 2, 3]);
  });

  test('keeps a job that the source gives back during a pause, and counts those that wait', async () => {
    const queue = await olderQueue();
    await queue.addBulk([0, 1].map((data) => ({ name: 'n', data })));
    // As a reader leaves it that dies between taking a job and entering it.
    const taker = new Worker(queue.name, null, { connection, autorun: false });
    await taker.getNextJob('keyloom:job:io', { block: false });
    await taker.close();
    await queue.pause();
    const reader = await readerOf(bullmqSource<number>(queue.name, { redis }));
    const { caughtUp } = await reader.read();
    await queue.resume();
    expect([dataOf(await reader.drain()), caughtUp]).toEqual([[0, 1], false]);
  });
});
