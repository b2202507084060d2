import { actor, actorRef, job, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, expectTypeOf, onTestFinished, test } from 'vitest';
import { KeyListing } from '../../../src/client/scan/key-listing.js';
import { rankOf, START } from '../../../src/client/scan/position.js';
import { keyGroupOf } from '../../../src/dispatcher/key-group.js';
import { Fenced } from '../../../src/storage/redis/link.js';
import { AdaptiveCount } from '../../../src/storage/redis/plain-reads.js';
import { startCluster } from '../../support/cluster.js';
import { type Stage, stage, stageOn } from '../../support/running.js';
import { until } from '../../support/until.js';
import { all, keysUpTo, order, place, shop, sortedKeys } from './orders.js';

const orders = actorRef<typeof order>('order');
const tableOf = (group: number): string => `keyloom:{shop:0}:table:${group}:state`;

async function started(keyGroups = 4, options?: Parameters<typeof stage>[0]) {
  const running = await stage(options);
  const worker = await running.start(shop(keyGroups), { shards: 1 });
  return { running, worker, client: await running.connect('shop') };
}

async function bytesSent({ redis }: Stage): Promise<number> {
  return Number(/total_net_output_bytes:(\d+)/.exec(await redis.command<string>('INFO', 'stats'))![1]);
}

test('a client and testJob find the same keys: those with state, by a prefix that is plain text', async () => {
  const { client } = await started();
  const t = testJob(shop());
  const keys = ['', 'a*', 'a*b', 'ab', 'a?', 'a[b]', 'a\\', 'a\\b', 'é:😀', 'x'.repeat(4096)];
  for (const each of [client, t]) {
    await place(each, keys);
    await each.call(order, 'only-a-timer').remind();
    await each.call(order, 'expired').glance();
  }
  await t.advanceTime(1);
  await until(async () => (await client.state(order, 'expired')).brief === 0);

  const found = await all(client.scan(orders));
  expectTypeOf(found[0]!.state.status).toEqualTypeOf<string>();
  expect(sortedKeys(found)).toEqual(keys.toSorted());
  expect(found).toContainEqual({
    key: 'ab',
    state: { status: 'new', total: { cents: 3 }, brief: 0, lines: [], seats: new Map() },
  });
  expect(await all(client.scan('order'))).toEqual(found);
  expect(await all(t.scan(orders))).toEqual(found);
  expect(await all(t.scan(order))).toEqual(await all(client.scan(order)));
  expect((await all(client.scan(order)))[0]!.state.changes).toBe(0);
  for (const prefix of ['a*', 'a?', 'a[', 'a[b]', 'a\\', 'é:', 'none']) {
    const wanted = keys.filter((key) => key.startsWith(prefix)).sort();
    expect(sortedKeys(await all(client.scan(order, { prefix }))), prefix).toEqual(wanted);
    expect(sortedKeys(await all(t.scan('order', { prefix }))), prefix).toEqual(wanted);
  }

  for await (const { key } of t.scan(order)) await t.call(order, key).close();
  expect(await all(t.scan(order))).toEqual([]);
  expect(() => client.scan(order, { prefix: 5 as never })).toThrow('The prefix is 5');
  expect(() => t.scan(order, { limit: 5 } as never)).toThrow("no option 'limit'");
  await expect(all(client.scan('odrer'))).rejects.toMatchObject({ code: 'unknown-operator' });
  await expect(all(client.scan(order, { signal: AbortSignal.abort('enough') }))).rejects.toBe('enough');
});

test('on a Cluster, each lasting key comes once while others come and go', async () => {
  const cluster = await startCluster({ masters: 2 });
  onTestFinished(cluster.stop);
  const running = stageOn(cluster);
  await running.start(shop(6), { shards: 3 });
  const client = await running.connect('shop');
  const [lasting, passing] = [keysUpTo(600), keysUpTo(1200, 'passing')];
  await place(client, [...lasting, ...passing]);
  const found: string[] = [];
  for await (const { key } of client.scan(orders)) {
    found.push(key);
    if (found.length === 100) await Promise.all(passing.map((each) => client.call(order, each).close()));
    if (found.length === 600) await place(client, passing);
  }
  expect(new Set(found).size).toBe(found.length);
  expect(found.filter((key) => key.startsWith('k')).sort()).toEqual(lasting.sort());
});

test('a listing has each key once when its table shrinks, passes again over a large group, and distrusts a new server', async () => {
  const { running, worker, client } = await started(1, { persist: true });
  await worker.stop();
  const { job: view } = client.operations;
  const [lasting, passing] = [keysUpTo(300), keysUpTo(20_000, 'passing')];
  const fields = (keys: string[]) => keys.map((key) => `order:${key}`);
  await running.redis.command('HSET', tableOf(0), ...fields([...lasting, ...passing]).flatMap((field) => [field, '']));
  const listing = (after = START, maxBytes?: number) =>
    new KeyListing(view.shards, '', { operator: 'order', prefix: 'k', after }, new AdaptiveCount(8), maxBytes);

  const shrinking = listing();
  for (let step = 0; step < 50; step++) expect(await shrinking.advance()).toBeUndefined();
  await running.redis.command('HDEL', tableOf(0), ...fields(passing));
  const inOrder = lasting.sort((a, b) => rankOf(a) - rankOf(b));
  const { keys } = await until(() => shrinking.advance());
  expect(keys.map(({ key }) => key)).toEqual(inOrder);

  const passes: string[][] = [];
  for (let after = START; after.group === 0; ) {
    const pass = listing(after, 8000);
    let result = await pass.advance();
    while (!result) result = await pass.advance();
    passes.push(result.keys.map(({ key }) => key));
    after = result.upTo;
  }
  expect(passes.length).toBeGreaterThan(2);
  expect(passes.flat()).toEqual(inOrder);

  const interrupted = listing();
  await interrupted.advance();
  await running.redis.restart({ data: 'keep' });
  await expect(interrupted.advance()).rejects.toThrow(Fenced);
});

test('a key with many pages is read as one commit left it, whatever its size', async () => {
  const { client } = await started();
  await place(client, keysUpTo(20));
  await client.call(order, 'k1').addLines({ lines: 3, chars: 400_000 });
  await client.call(order, 'k2').addLines({ lines: 70_000, chars: 1 });
  const lengths = (await all(client.scan(orders))).map(({ key, state }) => [key, state.lines.length]);
  expect(Object.fromEntries(lengths)).toEqual({
    ...Object.fromEntries(keysUpTo(20).map((key) => [key, 0])),
    k1: 3,
    k2: 70_000,
  });

  let isDone = false;
  await client.call(order, 'hall').reseat(0);
  const writing = (async () => {
    for (let round = 1; !isDone; round++) await client.call(order, 'hall').reseat(round);
  })();
  for (const rounds = new Set<number>(); rounds.size < 20; ) {
    const [hall] = await all(client.scan(orders, { prefix: 'hall' }));
    const { seats } = hall!.state;
    expect([seats.size, new Set(seats.values()).size]).toEqual([200, 1]);
    rounds.add(seats.get(0)!);
  }
  isDone = true;
  await writing;
});

test('the waiting messages of an actor without collections are not read', async () => {
  const running = await stage();
  const hook = actor('hook', {
    state: { url: value('') },
    handlers: { set: (ctx, url: string) => ctx.state.url.set(url) },
  });
  const worker = await running.start(job('hooks', { actors: [hook], keyGroups: 2 }));
  const client = await running.connect('hooks');
  await client.call(hook, 'a').set('first');
  await client.pause(hook, 'a');
  for (let at = 0; at < 20; at++) await client.send(hook, 'a').set('x'.repeat(20_000));
  await until(async () => (await client.inspect('hook', 'a')).waiting.length === 20);
  await worker.stop();
  const before = await bytesSent(running);
  expect(await all(client.scan(hook))).toEqual([{ key: 'a', state: { url: 'first' } }]);
  expect((await bytesSent(running)) - before).toBeLessThan(100_000);
});

test('damaged keys are reported, and hide no other key', async () => {
  const { running, worker, client } = await started();
  await place(client, keysUpTo(20));
  await client.call(order, 'k2').reseat(0);
  await worker.stop();
  await running.redis.command('HSET', tableOf(keyGroupOf('k1', 4)), 'order:k1', 'nonsense');
  await running.redis.command('HDEL', tableOf(keyGroupOf('k2', 4)), 'order#3:k2');
  const found: string[] = [];
  const scanning = async () => {
    for await (const { key } of client.scan(order)) found.push(key);
  };
  await expect(scanning()).rejects.toMatchObject({
    code: 'state-damaged',
    message: expect.stringContaining('but 2 keys'),
  });
  expect(found).toHaveLength(18);
  const told: string[] = [];
  await all(client.scan(order, { onUnreadable: (key, { code }) => told.push(`${key} ${code}`) }));
  expect(told.sort()).toEqual(['k1 state-damaged', 'k2 state-damaged']);

  await running.redis.command('DEL', tableOf(0));
  await expect(all(client.scan(order, { timeout: 300 }))).rejects.toMatchObject({ code: 'unavailable' });
});

test('a scan goes on through a restore onto other shards, and fails if the key groups change', async () => {
  const { running, worker, client } = await started();
  const keys = keysUpTo(1500);
  await place(client, keys);
  const begin = async () => {
    const scan = client.scan(orders)[Symbol.asyncIterator]();
    const first = (await scan.next()).value as { key: string };
    return async () => [first, ...(await all({ [Symbol.asyncIterator]: () => scan }))];
  };
  const [first, second] = [await begin(), await begin()];
  const { location } = await client.stopWithSavepoint();
  await worker.stopped;
  const next = await running.start(shop(), { from: location, shards: 2 });
  expect(sortedKeys(await first())).toEqual(keys.sort());

  const again = await client.stopWithSavepoint();
  await next.stopped;
  await running.start(shop(7), { from: again.location });
  await expect(second()).rejects.toMatchObject({ code: 'layout-changed' });
});
