import { actor, actorRef, job, list, TimeoutError } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { asManualsUser, refusals } from '../../storage/redis/acl-rule.js';
import { startCluster } from '../../support/cluster.js';
import { startProxy } from '../../support/proxy.js';
import { type Stage, stage, stageOn } from '../../support/running.js';
import { until } from '../../support/until.js';
import { collect, order, shop } from './order.js';

async function running(options?: Parameters<Stage['start']>[1]) {
  const s = await stage();
  const worker = await s.start(shop(), options);
  const redis = s.redis.client();
  const watchKeys = async () => (await redis.keys('*')).filter((key) => /:(watch\w+|changes:.*)$/.test(key)).sort();
  const stat = async (name: string) => Number(new RegExp(`${name}:(\\d+)`).exec(await redis.info('stats'))![1]);
  return { s, worker, redis, watchKeys, stat, client: await s.connect('shop') };
}

const statuses = (seen: { status: string }[]): string[] => seen.map(({ status }) => status);
const reaches = (seen: { status: string }[], status: string) => until(() => seen.at(-1)?.status === status, status);

test('a watch yields the present state and then each change, but not commits that change nothing', async () => {
  const { client, watchKeys, redis } = await running();
  const key = 'a b:#0:\n語';
  const seen = collect(client.watch(order, key));
  await reaches(seen, 'new');
  seen[0]!.notes.push('changed by the reader');
  const call = client.call(order, key);
  await call.expireIn('1h');
  await call.set('new');
  await client.call(order, 'other').set('other');
  await call.set('paid');
  await reaches(seen, 'paid');
  await call.close();
  await reaches(seen, 'new');
  expect(statuses(seen)).toEqual(['new', 'paid', 'new']);

  expect(await watchKeys()).not.toEqual([]);
  const stream = (await watchKeys()).find((name) => name.includes(':changes:'))!;
  await until(async () => (await redis.xlen(stream)) === 0, 'the stream to be trimmed');
  for (const name of await watchKeys()) expect(await redis.pttl(name), name).toBeGreaterThan(0);
});

test('leaving the loop, an abort and closing the client each leave nothing in Redis', async () => {
  const { client, watchKeys, redis } = await running({ shards: 1 });
  const isClean = async () =>
    (await watchKeys()).length === 0 && !(await redis.hget('keyloom:{shop:0}:job', 'watched'));
  for await (const _ of client.watch(order, 'a')) {
    expect(await isClean()).toBe(false);
    break;
  }
  await until(isClean, 'the end of the first watch');

  const stop = new AbortController();
  const aborted = client.watch(order, 'a', { signal: stop.signal })[Symbol.asyncIterator]();
  await aborted.next();
  await client.call(order, 'a').set('paid');
  expect((await aborted.next()).value.status).toBe('paid');
  stop.abort(new Error('enough'));
  await expect(aborted.next()).rejects.toThrow('enough');
  await until(isClean, 'the end of the second watch');

  const open = client.watch(order, 'a')[Symbol.asyncIterator]();
  await open.next();
  const ended = expect(open.next()).rejects.toThrow('is closed');
  await client.close();
  await ended;
  expect(await isClean()).toBe(true);
});

test('waitFor sees the present state and passing ones, and says why it fails', async () => {
  const { client, watchKeys } = await running();
  const judged: string[] = [];
  const passing = client.waitFor(order, 'a', ({ status }) => judged.push(status) && status === '19');
  await until(() => judged.length > 0, 'the first state');
  const others: Promise<unknown>[] = [];
  for (let step = 0; step < 30; step++) {
    await client.call(order, 'a').set(String(step));
    // A new watch reads the key. It sees the call, and must not make the first one skip anything.
    others.push(client.waitFor(order, 'a', () => true).then(({ status }) => Number(status) >= step));
  }
  expect((await passing).status).toBe('19');
  expect(judged).toEqual(['new', ...Array.from({ length: 20 }, (_, step) => String(step))]);
  expect(await Promise.all(others)).not.toContain(false);

  const state = await client.state(order, 'a');
  expect(await client.waitFor(actorRef<typeof order>('order'), 'a', () => true)).toEqual(state);
  expect(await client.waitFor('order', 'a', () => true)).toEqual(state);

  await expect(client.waitFor(order, 'a', () => false, { timeout: 20 })).rejects.toThrow(TimeoutError);
  await expect(client.waitFor(order, 'a', () => JSON.parse('{'))).rejects.toThrow(SyntaxError);
  await expect(client.waitFor(order, 'a', async () => false)).rejects.toThrow('returned a promise');
  await expect(client.waitFor(order, 'a', 'paid' as never)).rejects.toThrow('must be a function');
  await expect(client.waitFor(order, 'a', () => true, { signal: AbortSignal.abort('no') })).rejects.toBe('no');
  await expect(client.waitFor(order, 'a', () => true, { signal: 1 as never })).rejects.toThrow('AbortSignal');
  const stranger = actor('stranger', { handlers: {} });
  await expect(client.waitFor(stranger, 'a', () => true)).rejects.toMatchObject({ code: 'unknown-actor' });
  expect(() => client.watch(order, 'a', { timeout: 1 } as never)).toThrow("no option 'timeout'");
  await until(async () => (await watchKeys()).length === 0, 'the watches to be gone');
});

test('a slow reader skips to the newest state, and a TTL shows without a worker', async () => {
  const { client, worker } = await running();
  const slow = client.watch(order, 'a')[Symbol.asyncIterator]();
  const seen = collect(client.watch(order, 'a'));
  await slow.next();
  for (const status of ['held', 'paid', 'shipped']) await client.call(order, 'a').set(status);
  await reaches(seen, 'shipped');
  expect((await slow.next()).value.status).toBe('shipped');

  await client.call(order, 'a').issue('1234');
  await worker.stop();
  await until(() => seen.at(-2)?.code === '1234' && seen.at(-1)!.code === undefined, 'the code to expire');
});

test("large state is followed page by page, and a stalled key's waiting messages are never read", async () => {
  const { s, client, stat, watchKeys } = await running();
  const call = client.call(order, 'a');
  const notes = Array.from({ length: 200 }, (_, at) => `note ${at}`);
  await call.note(notes);
  const states = client.watch(order, 'a')[Symbol.asyncIterator]();
  const seen = collect({ [Symbol.asyncIterator]: () => states });
  const agrees = async () =>
    expect.poll(() => seen.at(-1), { timeout: 30_000 }).toEqual(await client.state(order, 'a'));
  await agrees();
  for (let item = 0; item < 40; item++) await call.put([`item ${item}`, item]);
  await agrees();
  // The map's pages take the numbers of the list's.
  for (const step of [() => call.forgetNotes(), () => call.set('x'.repeat(10_000)), () => call.note(notes)]) {
    await step();
    await agrees();
  }

  const padding = 'x'.repeat(100_000);
  for (let count = 0; count < 40; count++) await client.send(order, 'a').fail(padding);
  await until(async () => (await client.inspect('order', 'a')).waiting.length === 40, 'the messages to wait');
  const [before, count] = [await stat('total_net_output_bytes'), seen.length];
  const other = await s.connect('shop');
  for (let skipped = 0; skipped < 3; skipped++) await until(() => client.skip(order, 'a'), 'a failing message');
  await states.return!();
  await until(async () => (await watchKeys()).length === 0, 'the watch to end');
  expect(await other.waitFor(order, 'a', () => true)).toEqual(seen.at(-1));
  expect((await stat('total_net_output_bytes')) - before).toBeLessThan(20 * padding.length);
  expect(seen).toHaveLength(count);
});

test('large state that has a version is read and followed', async () => {
  const ledger = actor('ledger', {
    state: { entries: list<number>({ version: 2, migrate: Number }) },
    handlers: {
      add(ctx, count: number) {
        for (let entry = 0; entry < count; entry++) ctx.state.entries.add(entry);
      },
    },
  });
  const s = await stage();
  await s.start(job('books', { actors: [ledger], keyGroups: 2 }));
  const client = await s.connect('books');
  await client.call(ledger, 'a').add(500);
  const states = client.watch(ledger, 'a')[Symbol.asyncIterator]();
  expect((await states.next()).value.entries.length).toBe(500);
  await client.call(ledger, 'a').add(500);
  expect((await states.next()).value).toEqual(await client.state(ledger, 'a'));
});

test('a client that falls behind has a bounded stream and catches up, and a dead one is removed', async () => {
  const { s, client, redis, watchKeys } = await running({ shards: 1 });
  const proxy = await startProxy(s.redis);
  onTestFinished(proxy.stop);
  const behind = await s.connect('shop', proxy.url);
  const keys = Array.from({ length: 600 }, (_, key) => key);
  const seen = keys.map((key) => collect(behind.watch(order, key)));
  const setAll = (status: string) => Promise.all(keys.map((key) => client.call(order, key).set(status)));
  const allReach = (status: string) => until(() => seen.every((each) => each.at(-1)?.status === status), 'all');
  await allReach('new');

  proxy.stall();
  for (const letter of 'abcd') await setAll(letter.repeat(900));
  const stream = (await watchKeys()).find((name) => name.includes(':changes:'))!;
  const entries = await redis.xrangeBuffer(stream, '-', '+');
  expect(entries.reduce((sum, [, fields]) => sum + fields[1]!.length, 0)).toBeLessThanOrEqual(2 ** 20);
  proxy.resume();
  await allReach('d'.repeat(900));
  proxy.cut();
  await setAll('after a cut');
  await allReach('after a cut');

  proxy.refuse();
  const [watchers, watches] = ['watchers', 'watches'].map((name) => `keyloom:{shop:0}:${name}`) as [string, string];
  const [dead] = await redis.zrange(watchers, 0, '0');
  const own = collect(client.watch(order, 0));
  await reaches(own, 'after a cut');
  await redis.zadd(watchers, 1, dead!);
  await until(async () => (await redis.zcard(watches)) === 1, "the dead client's watches to be removed");
  await setAll('while away');
  await reaches(own, 'while away');
  proxy.resume();
  await allReach('while away');
});

test('a watch goes on through a takeover, a restore, and a start with other shards and key groups', async () => {
  const { s, client, worker, redis } = await running();
  const keys = ['a', 'b', 'c', 'd', 'e'];
  const seen = keys.map((key) => collect(client.watch(order, key)));
  const allReach = (status: string) => Promise.all(seen.map((each) => reaches(each, status)));
  const setAll = async (status: string, durable = false) => {
    await Promise.all(keys.map((key) => client.call(order, key, { durable, idempotencyKey: status }).set(status)));
    await allReach(status);
  };
  await allReach('new');
  const second = await s.start(shop());
  await worker.stop();
  await setAll('kept', true);
  await setAll('lost');
  await redis.flushall();
  await allReach('kept');
  await setAll('restored');

  const { location } = await client.stopWithSavepoint();
  await second.stopped;
  await s.start(shop({ keyGroups: 9 }), { from: location, shards: 3 });
  await setAll('regrouped');
  for (const each of seen) expect(statuses(each)).toEqual(['new', 'kept', 'lost', 'kept', 'restored', 'regrouped']);
});

test("on a Cluster, with the manual's ACL rule, a watch goes on through a failover", async () => {
  const cluster = await startCluster({ replicas: 1 });
  onTestFinished(cluster.stop);
  const s = stageOn({ url: await asManualsUser(cluster.url, cluster.nodes) });
  await s.start(shop());
  const client = await s.connect('shop');
  const keys = Array.from({ length: 12 }, (_, key) => key);
  const seen = keys.map((key) => collect(client.watch(order, key)));
  for (const status of ['before', 'after']) {
    const options = { durable: true, idempotencyKey: status };
    await Promise.all(keys.map((key) => client.call(order, key, options).set(status)));
    await Promise.all(seen.map((each) => reaches(each, status)));
    if (status === 'before') await cluster.failover('keyloom:{shop:0}:job');
  }
  expect(await refusals(cluster.nodes.filter(({ running }) => running))).toEqual([]);
});

test('watches are refused beyond their limits, and while the workers are of format 1', async () => {
  const { s, client, redis, worker } = await running({ shards: 1 });
  const seen = collect(client.watch(order, 'a'));
  await reaches(seen, 'new');
  await redis.hincrby('keyloom:{shop:0}:watched', 'bytes', 64 * 2 ** 20);
  const tooMany = { code: 'too-many-watchers' };
  await expect(client.waitFor(order, 'b', () => true)).rejects.toMatchObject(tooMany);
  await client.call(order, 'a').set('paid');
  await reaches(seen, 'paid');

  const many = Array.from({ length: 100_000 }, () => client.watch(order, 'a')[Symbol.asyncIterator]());
  const firsts = many.map((iterator) => iterator.next());
  for (const iterator of many) void iterator.return!();
  await expect(firsts.at(-1)).rejects.toMatchObject(tooMany);
  expect(await firsts.at(-2)).toEqual({ done: true, value: undefined });

  await worker.stop();
  const definition = JSON.parse((await redis.hget('keyloom:{shop:0}:job', 'definition'))!);
  await redis.hset('keyloom:{shop:0}:job', 'definition', JSON.stringify({ ...definition, format: 1 }));
  await expect((await s.connect('shop')).waitFor(order, 'a', () => true)).rejects.toThrow('still in format 1');
});
