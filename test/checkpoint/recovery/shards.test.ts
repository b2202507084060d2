import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Redis } from 'ioredis';
import { actor, count, job, list, tumbling } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { keyGroupOf } from '../../../src/dispatcher/key-group.js';
import { ShardMap } from '../../../src/dispatcher/shard-map.js';
import { type Hold, heldScripts } from '../../support/held-scripts.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { metric } from '../../support/metrics.js';
import { startRedis } from '../../support/redis.js';
import { type Stage, stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';

const post = actor('post', {
  state: { sent: list<string>(), got: list<string>() },
  handlers: {
    pass(ctx, [to, letter]: [string, string]) {
      ctx.state.sent.add(letter);
      ctx.send(post, to).take(letter);
    },
    take(ctx, letter: string) {
      ctx.state.got.add(letter);
      ctx.emit(letter);
    },
    touch() {},
  },
});

const posts = () => job('posts', { actors: [post], keyGroups: 2, checkpoint: { every: '1h' } });
/** With two groups on two shards, a key's group is its shard. */
const keyIn = (shard: number) => ['a', 'b', 'c', 'd', 'e', 'f'].find((key) => keyGroupOf(key, 2) === shard)!;
const [A, B] = [keyIn(0), keyIn(1)];
const TWO = { shards: 2, port: 0 };

/** Returns a function that restarts Redis with one shard as it is now, and the other as it is then. */
async function rewindable(s: Stage, shard: number): Promise<() => Promise<void>> {
  const keysIn = (redis: Redis) => redis.keys(`keyloom:{posts:${shard}}:*`);
  const copy = await startRedis();
  onTestFinished(() => copy.stop());
  await copy.restart({ data: await s.redis.dump() });
  const then = copy.client();
  const dumps = await Promise.all((await keysIn(then)).map(async (key) => [key, await then.dumpBuffer(key)] as const));
  return async () => {
    await copy.restart({ data: await s.redis.dump() });
    await then.del(await keysIn(then));
    for (const [key, dump] of dumps) await then.restore(key, 0, dump);
    await s.redis.restart({ data: await copy.dump() });
  };
}

test('every group belongs to the one shard whose range holds it, and no shard is empty', () => {
  for (const [keyGroups, shards] of [
    [1, 1],
    [128, 3],
    [7, 7],
    [512, 31],
    [4096, 32],
  ] as const) {
    const map = new ShardMap(keyGroups, shards);
    const byRange = map.shards.flatMap((shard) => Array(map.rangeOf(shard)[1] - map.rangeOf(shard)[0]).fill(shard));
    expect(Array.from({ length: keyGroups }, (_, group) => map.ofGroup(group))).toEqual(byRange);
    expect(new Set(byRange).size).toBe(shards);
  }
});

test('a first start takes one generation', async () => {
  const s = await stage();
  await s.start(posts(), TWO);
  expect(readdirSync(join(s.checkpoints, 'posts/generations')).filter((name) => /^\d+$/.test(name))).toHaveLength(1);
});

test('a message that leaves one shard after its cut is not in the cut of the shard that receives it', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  const worker = await s.start(posts(), TWO);
  const client = await s.connect('posts');
  const lateCut = scripts.hold(({ name, shard }) => name === 'cut' && shard === 1);
  const checkpoint = client.call(post, A, { durable: true }).touch();
  await until(() => scripts.done.some(({ name }) => name === 'cut'), 'the first cut');
  await client.call(post, A).pass([B, 'after the cut']);
  await until(async () => (await client.state(post, B)).got.length === 1, 'the letter');
  lateCut.release();
  await checkpoint;

  await s.redis.restart({ data: 'empty' });
  await until(() => metric(worker, 'keyloom_restores_total'), 'the restore');
  await client.call(post, B, { idempotencyKey: 'b' }).touch();
  expect([(await client.state(post, A)).sent, (await client.state(post, B)).got]).toEqual([[], []]);
});

test('a message that arrives after the cut of its receiver stays in the cut of the shard that sent it', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  const worker = await s.start(posts(), TWO);
  const client = await s.connect('posts');
  const [delivery, lateCut] = [
    scripts.hold(({ name }) => name === 'deliver'),
    scripts.hold(({ name, shard }) => name === 'cut' && shard === 1),
  ];
  await client.call(post, B).pass([A, 'under way']);
  const checkpoint = client.call(post, A, { durable: true }).touch();
  await until(() => scripts.done.some(({ name }) => name === 'cut'), 'the first cut');
  delivery.release();
  const redis = s.redis.client();
  await until(async () => (await redis.hget('keyloom:{posts:1}:cursors', 'relay:1:0')) === '1', 'the acknowledgement');
  lateCut.release();
  await checkpoint;

  await s.redis.restart({ data: 'empty' });
  await until(() => metric(worker, 'keyloom_restores_total'), 'the restore');
  await client.call(post, B, { idempotencyKey: 'b' }).pass([A, 'later']);
  await until(async () => (await client.state(post, A)).got.includes('later'), 'the later letter');
  expect((await client.state(post, A)).got).toEqual(['under way', 'later']);
});

test('a message that was delivered but not acknowledged is taken once from the next worker', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  const first = await s.start(posts(), { ...TWO, lease: 500 });
  const client = await s.connect('posts');
  const acknowledgement = scripts.hold(
    ({ name, args }) => name === 'commit' && (args.advances as { stamp?: object }[]).some(({ stamp }) => stamp),
  );
  await client.call(post, A).pass([B, 'once']);
  await until(() => acknowledgement.count, 'the delivery');
  await first.stop({ timeout: 10 });
  acknowledgement.release();
  await s.start(posts(), TWO);
  await client.call(post, A).pass([B, 'later']);
  await until(async () => (await client.state(post, B)).got.includes('later'), 'the later letter');
  expect((await client.state(post, B)).got).toEqual(['once', 'later']);
});

test.each([0, 1])('shard %i losing writes that the other has acted on restores the checkpoint', async (shard) => {
  const s = await stage();
  const worker = await s.start(posts(), TWO);
  const client = await s.connect('posts');
  await client.call(post, A).pass([B, 'safe']);
  await client.call(post, A, { durable: true }).touch();
  const rewind = await rewindable(s, shard);
  await client.call(post, A).pass([B, 'lost']);
  const redis = s.redis.client();
  await until(async () => (await redis.hget('keyloom:{posts:0}:cursors', 'relay:0:1')) === '2', 'the acknowledgement');
  await rewind();

  await until(() => metric(worker, 'keyloom_restores_total'), 'the restore');
  expect(s.logged.join('\n')).toContain(`because shard ${shard} has lost writes that shard ${1 - shard} has acted on`);
  await client.call(post, A, { idempotencyKey: 'a' }).pass([B, 'later']);
  await until(async () => (await client.state(post, B)).got.includes('later'), 'the later letter');
  expect([(await client.state(post, A)).sent, (await client.state(post, B)).got]).toEqual(
    Array(2).fill(['safe', 'later']),
  );
});

test('a shard losing writes that no other has seen costs the others nothing', async () => {
  const s = await stage();
  const worker = await s.start(posts(), TWO);
  const client = await s.connect('posts');
  await client.call(post, B).touch();
  const rewind = await rewindable(s, 1);
  await Promise.all([client.call(post, A).take('kept'), client.call(post, B).take('lost')]);
  await rewind();
  await client.call(post, B, { idempotencyKey: 'b' }).take('later');
  expect([(await client.state(post, A)).got, (await client.state(post, B)).got]).toEqual([['kept'], ['later']]);
  expect(await metric(worker, 'keyloom_restores_total')).toBe(0);
});

test('a watermark waits for the records that are still in an outbox', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  const app = job('timed', { keyGroups: 2 });
  const out = arraySink<{ key: string; start: number; value: number }>();
  const events = (times: number[]) => times.flatMap((time) => [A, B].map((key) => ({ key, time })));
  app
    .source('in', arraySource({ one: events([1, 2, 50]), two: events([3, 60]) }), {
      eventTime: { of: ({ time }) => time },
    })
    .keyBy(({ key }) => key)
    .window(tumbling(10))
    .aggregate('count', count())
    .sink('out', out);
  const delivery = scripts.hold(({ name }) => name === 'deliver');
  const worker = await s.start(app, TWO);
  await until(() => delivery.count, 'the relay');
  const surveys = () => scripts.done.filter(({ name }) => name === 'survey').length;
  const before = surveys();
  await until(() => surveys() > before + 12, "several of the coordinator's rounds");
  delivery.release();
  expect(await worker.finished).toMatchObject({ lateRecords: 0 });
  expect(out.records.filter(({ start }) => start === 0).map(({ value }) => value)).toEqual([3, 3]);
});

test('a client waits while another shard than its own is what fills the job', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  await s.start(job('posts', { actors: [post], keyGroups: 2, maxBacklogBytes: 20_000 }), TWO);
  const [client, redis] = [await s.connect('posts'), s.redis.client()];
  const delivery = scripts.hold(({ name }) => name === 'deliver');
  await client.call(post, A).pass([B, 'x'.repeat(30_000)]);
  await until(async () => (await redis.hget('keyloom:{posts:1}:job', 'full')) === '1', 'the job to be full');
  await expect(client.send(post, B, { timeout: 300 }).touch()).rejects.toThrow('timed out');
  delivery.release();
  await client.call(post, B).touch();
});

test('an old master that still serves the old generation can release no output', async () => {
  const [s, promoted] = [await stage(), await startRedis()];
  onTestFinished(() => promoted.stop());
  const out = arraySink<unknown>();
  const app = posts();
  app.outputOf(post).sink('out', out);
  const scripts = heldScripts();
  const stale = await s.start(app, { lease: 500 });
  const client = await s.connect('posts');
  await client.call(post, A).touch();
  await promoted.restart({ data: await s.redis.dump() });
  await s.start(app, { redis: promoted.url });

  const recovery = scripts.hold(({ name }) => name === 'new-generation');
  client
    .call(post, A, { durable: true })
    .take('split brain')
    .catch(() => {});
  await until(() => recovery.count, 'the stale worker to be fenced');
  expect(s.logged.join('\n')).toContain('the job has a newer generation on another Redis');
  expect(readdirSync(join(s.checkpoints, 'posts/checkpoints')).filter((name) => name.endsWith('.json'))).toHaveLength(
    1,
  );
  expect(out.records).toEqual([]);
  await stale.stop({ timeout: 10 });
});

test('the number of shards is kept, and a client follows the job when it starts afresh on another', async () => {
  const s = await stage();
  const first = await s.start(posts(), TWO);
  const client = await s.connect('posts');
  await client.call(post, B).take('old');
  await first.stop();
  await expect(s.start(posts(), { shards: 1 })).rejects.toThrow('was stored with 2 shards but is now given 1');
  await expect(s.start(posts(), { shards: 3 })).rejects.toThrow(
    'The number of shards is 3, but it must be a whole number, from 1 to 2.',
  );

  await s.start(posts(), { shards: 1, fresh: true });
  await client.call(post, B).take('new');
  expect((await client.state(post, B)).got).toEqual(['new']);
  expect((await s.redis.client().keys('keyloom:{posts:1}:*')).filter((key) => !/:(sender|replies):/.test(key))).toEqual(
    [],
  );
});

test('output is released though the home shard has lost the end of its checkpoint, and nothing else changes', async () => {
  const [s, scripts, out] = [await stage(), heldScripts(), arraySink<unknown>()];
  const app = posts();
  app.outputOf(post).sink('out', out);
  const worker = await s.start(app, TWO);
  const client = await s.connect('posts');
  const end = scripts.hold(({ name, args }) => name === 'apply-decision' && args.endedCheckpoint === 1);
  const reading = scripts.hold(
    ({ name, args }) => name === 'read-log' && JSON.stringify(args.requests).includes('sink') && end.count > 0,
  );
  const taken = client.call(post, B, { durable: true }).take('waits');
  await until(() => end.count, 'the manifest');
  const rewind = await rewindable(s, 0);
  end.release();
  await taken;
  await rewind();
  await until(() => scripts.done.filter(({ name }) => name === 'join').length > 2, 'the next session');
  reading.release();
  await until(() => out.records.length === 1, 'the output');
  expect(await metric(worker, 'keyloom_restores_total')).toBe(0);
});

test('a worker that comes too late to take over a restore leaves the running job alone', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  const stalled = scripts.hold(({ name }) => name === 'restore');
  const first = s.start(posts(), TWO);
  await until(() => stalled.count, 'the first worker');
  const takeover: Hold = scripts.hold(({ name }) => name === 'new-generation' && takeover.count === 0);
  const second = s.start(posts(), TWO);
  await until(() => takeover.count, 'the second worker');
  stalled.release();
  await first;
  const client = await s.connect('posts');
  await client.call(post, B).take('kept');
  takeover.release();
  await second;
  expect((await client.state(post, B)).got).toEqual(['kept']);
});

test('a worker with an empty store does not erase the job because one shard is lost', async () => {
  const s = await stage();
  const worker = await s.start(posts(), TWO);
  const [client, redis] = [await s.connect('posts'), s.redis.client()];
  await client.call(post, A, { durable: true }).take('kept');
  await worker.stop();
  await redis.del(await redis.keys('keyloom:{posts:1}:*'));
  await expect(s.start(posts(), { ...TWO, checkpoints: scratch() })).rejects.toThrow('could discard all state');
  await s.start(posts(), TWO);
  expect((await client.state(post, A)).got).toEqual(['kept']);
});

test('a client stops sending to a shard that a lost home shard has left behind', async () => {
  const s = await stage();
  const app = () => job('posts', { actors: [post], keyGroups: 2, checkpoint: false });
  const worker = await s.start(app(), TWO);
  const [client, redis] = [await s.connect('posts'), s.redis.client()];
  await client.call(post, B).touch();
  await worker.stop();
  await redis.del(await redis.keys('keyloom:{posts:0}:*'));
  await s.start(app(), { shards: 1 });
  const observer = await s.connect('posts');
  await until(async () => {
    await client.send(post, B).take('found');
    return (await observer.state(post, B)).got.length > 0;
  }, 'a message to arrive');
});

test('a durable call does not take the reply of a run that a restore has undone', async () => {
  const [s, scripts] = [await stage(), heldScripts()];
  let [runs, mayEnd] = [0, false];
  const judge = actor('judge', {
    handlers: {
      async rule() {
        if (++runs === 1) return 'undone';
        await until(() => mayEnd, 'the test');
        return 'counts';
      },
    },
  });
  const app = job('posts', { actors: [judge, post], keyGroups: 2, checkpoint: { every: '1h' } });
  await s.start(app, TWO);
  const [client, other, redis] = [await s.connect('posts'), await s.connect('posts'), s.redis.client()];
  await other.call(post, A, { durable: true }).touch();
  const asking = scripts.hold(({ name }) => name === 'want-checkpoint');
  const ruling = client.call(judge, A, { durable: true }).rule();
  await until(() => asking.count, 'the first reply');
  const [stream] = (
    await Promise.all(
      (await redis.keys('*:replies:*')).map(async (key) => [key, await redis.xrangeBuffer(key, '-', '+')] as const),
    )
  ).filter(([, entries]) => entries.some(([, fields]) => fields[1]!.includes('undone')));
  await redis.del(await redis.keys('keyloom:{posts:1}:*'));
  await until(() => s.logged.some((line) => line.includes('restoring checkpoint')), 'the restore');
  asking.release();
  await until(() => runs === 2, 'the second run');

  // As a client does that reads its replies again on a promoted replica.
  await redis.xadd(stream![0], '*', ...stream![1][0]![1]);
  for (let round = 0; round < 3; round++) await other.call(post, B, { durable: true }).touch();
  mayEnd = true;
  expect(await ruling).toBe('counts');
});
