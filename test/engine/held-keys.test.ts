import { actor, job, list, TimeoutError, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { KEY_ORDERS } from '../../src/dispatcher/key-order.js';
import { FULL_INDEX } from '../../src/state/tables.js';
import { arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { EngineRig } from './engine-rig.js';

const BODY = 'x'.repeat(2000);
type Event = { n: number; body?: string };

function tenants(actorOptions = {}, jobOptions = {}) {
  const world = { isDown: true };
  const hook = actor('hook', {
    state: { next: value(0), isOrdered: value(true) },
    retry: { attempts: Infinity, delay: '1h' },
    handlers: {
      deliver(ctx, { n }: Event) {
        if (ctx.key.startsWith('dead') && world.isDown) throw new Error('503');
        if (n !== ctx.state.next.get()) ctx.state.isOrdered.set(false);
        return ctx.state.next.update((next) => next + 1);
      },
    },
    ...actorOptions,
  });
  const other = actor('other', {
    state: { seen: value(0) },
    handlers: { add: (ctx) => ctx.state.seen.update((n) => n + 1) },
  });
  const app = job('tenants', { actors: [hook, other], keyGroups: 2, maxBacklogBytes: 40_000, ...jobOptions });
  return { world, hook, other, app };
}

const fullKeysOf = async ({ redis }): Promise<string[]> => redis.command('KEYS', '*:by-full');

test.for([1, 2])(
  'a full key holds only its own senders, through a restore, and keeps their order (%i shards)',
  async (shards) => {
    const { app, hook, world } = tenants();
    const s = await stage();
    await s.start(app, { shards });
    const client = await s.connect(app);
    let accepted = 0;
    const sends = Array.from({ length: 300 }, (_, n) =>
      client
        .send(hook, 'dead', { idempotencyKey: `${n}`, timeout: '2m' })
        .deliver({ n, body: BODY })
        .then(() => accepted++),
    );
    await until(async () => (await fullKeysOf(s)).length > 0, 'the key to be full');
    for (let n = 0; n < 20; n++)
      expect(await client.call(hook, `healthy ${n % 4}`).deliver({ n: 0, body: BODY })).toBe((n >> 2) + 1);
    expect(accepted).toBeLessThan(100);

    await client.call(hook, 'healthy', { durable: true }).deliver({ n: 0 });
    const redis = s.redis.client();
    await redis.flushall();
    await client.call(hook, 'healthy', { durable: true }).deliver({ n: 1 });
    const late = (await s.connect(app)).send(hook, 'dead', { timeout: 500 }).deliver({ n: -1 });
    await expect(late).rejects.toBeInstanceOf(TimeoutError);
    await expect(late).rejects.toMatchObject({ code: 'key-full' });

    world.isDown = false;
    await client.retryNow(hook, 'dead');
    await Promise.all(sends);
    expect(await client.call(hook, 'dead').deliver({ n: 300 })).toBe(301);
    expect(await client.state(hook, 'dead')).toEqual({ next: 301, isOrdered: true });
    expect(await fullKeysOf(s)).toEqual([]);
    const records = await redis.keys('*:job');
    const backlogs = () => Promise.all(records.map((record) => redis.hget(record, 'backlog')));
    await until(async () => (await backlogs()).join('') === '0'.repeat(shards), 'the backlog to be counted down to 0');
  },
);

test('a full key pauses the source that feeds it, and no other source or client', async () => {
  const { app, hook, other, world } = tenants({ maxWaitingBytes: 10_000 });
  const events = Array.from({ length: 10 }, (_, n) => ({ n, body: BODY }));
  const others: number[] = [];
  const feeding = arraySource({ events }, { bounded: false });
  app
    .source('events', feeding)
    .keyBy(() => 'all')
    .process('pass', { onRecord: (ctx, event) => ctx.emit(event) })
    .keyBy(() => 'dead')
    .sendTo(hook, 'deliver');
  app
    .source('others', arraySource({ others }, { bounded: false }))
    .keyBy(() => 'k')
    .sendTo(other, 'add');
  const s = await stage();
  await s.start(app);
  const client = await s.connect(app);
  await until(async () => (await fullKeysOf(s)).length > 0, 'the key to be full');
  // The worker has polled the job record by the time that it has taken a checkpoint.
  await client.call(other, 'k', { durable: true }).add();
  await until(() => feeding.pendingReads === 0, 'the last read to end');
  events.push({ n: 10, body: '' });
  others.push(1);
  await until(async () => (await client.state(other, 'k')).seen === 2, 'the other source to be read');
  await client.call(other, 'k', { durable: true }).add();
  expect((await client.inspect('hook', 'dead')).waiting).toHaveLength(10);

  world.isDown = false;
  await client.retryNow(hook, 'dead');
  await until(async () => (await client.state(hook, 'dead')).next === 11, 'the source to go on');
});

test("with whenFull: 'refuse', a client is refused at once, until the key has room", async () => {
  const { app, hook } = tenants({ maxWaitingBytes: 5000, whenFull: 'refuse' });
  const s = await stage();
  await s.start(app);
  const client = await s.connect(app);
  await client.pause(hook, 'a');
  for (let n = 0; n < 3; n++) await client.send(hook, 'a').deliver({ n, body: BODY });
  await until(async () => (await fullKeysOf(s)).length > 0, 'the key to be full');
  const [refused, taken] = [client.send(hook, 'a').deliver({ n: -1 }), client.call(hook, 'b').deliver({ n: 0 })];
  await expect(refused).rejects.toMatchObject({ name: 'TerminalError', code: 'key-full' });
  expect(await taken).toBe(1);
  await client.resume(hook, 'a');
  await until(async () => (await client.state(hook, 'a')).next === 3, 'the waiting messages');
  expect([await client.call(hook, 'a').deliver({ n: 3 }), await client.deadLetters()]).toEqual([4, []]);
});

test.for([undefined, 1])('and a message without a client becomes a dead letter (crash seed %s)', async (crashSeed) => {
  const { app, hook } = tenants({ maxWaitingBytes: 5000, whenFull: 'refuse' });
  app
    .source('in', arraySource<Event>({}))
    .keyBy(() => 'dead')
    .sendTo(hook, 'deliver');
  const run = testJob(app, { crashSeed });
  for (let n = 0; n < 5; n++) await run.push('in', [{ n, body: BODY }]);
  expect(run.deadLetters()).toMatchObject(
    [3, 4].map((n) => ({ value: { n }, retryable: true, error: { code: 'key-full' } })),
  );
});

test('when held keys have used half of maxHeldBytes, each is full sooner, and the rest counts as backlog', async () => {
  const { app, hook } = tenants({ maxWaitingBytes: 1_000_000, whenFull: 'refuse' }, { maxHeldBytes: 400_000 });
  const run = testJob(app);
  const send = (key, bytes) => run.send(hook, key).deliver({ n: 0, body: 'x'.repeat(bytes) });
  const backlog = () => run.simulation.shard.backlogBytes;
  for (let round = 0; round < 2; round++) await send('dead 1', 90_000);
  for (let round = 0; round < 2; round++) await send('dead 2', 90_000);
  expect([run.deadLetters().map(({ key }) => key), backlog()]).toEqual([['dead 2'], 4096]);
  await send('dead 3', 200_000);
  expect(backlog()).toBeGreaterThan(70_000);
});

test('with maxWaitingBytes, a key that is only slow has its own bound too', async () => {
  const slow = actor('slow', {
    maxWaitingBytes: 5000,
    whenFull: 'refuse',
    handlers: { take: (_ctx, _body: string) => new Promise<void>(() => {}) },
  });
  const run = testJob(slow, { patience: 5 });
  for (let n = 0; n < 4; n++) await run.send(slow, 'k').take(BODY);
  expect(run.deadLetters()).toMatchObject([{ error: { code: 'key-full' } }]);
});

test('a full key that refuses does not refuse the repeat of a request that it has taken', async () => {
  const subject = actor('subject', {
    state: { seen: list<string>() },
    maxWaitingBytes: 1024,
    whenFull: 'refuse',
    handlers: { run: (ctx, text: string) => ctx.state.seen.add(text.slice(0, 4)) },
  });
  const run = testJob(subject);
  await run.send(subject, 'k', { idempotencyKey: 'done' }).run('done');
  await run.pause(subject, 'k');
  const send = () => run.send(subject, 'k', { idempotencyKey: 'once' }).run('once'.repeat(500));
  await send();
  await send();
  await run.send(subject, 'k', { idempotencyKey: 'done' }).run('done');
  expect(run.deadLetters().map(({ value }) => (value as string).slice(0, 4))).toEqual([]);
});

test('a key that was full only for want of budget opens when the budget is free again', async () => {
  const subject = actor('subject', { handlers: { run() {} } });
  const rig = new EngineRig(job('budget', { actors: [subject], keyGroups: 1, maxHeldBytes: 400_000 }));
  for (const [key, bytes] of [
    ['big', 250_000],
    ['small', 70_000],
  ] as const) {
    rig.send(KEY_ORDERS, key, 'subject', ['pause'], { request: {} });
    rig.send('subject', key, 'run', 'x'.repeat(bytes));
    await rig.settle();
  }
  rig.send(KEY_ORDERS, 'big', 'subject', ['resume'], { request: {} });
  await rig.settle();
  rig.now += 3_600_000;
  await rig.settle();
  expect(rig.shard.index(0, FULL_INDEX, 0)).toEqual([]);
});

test("an actor's key that hangs leaves the backlog once its queue is long", async () => {
  const slow = actor('slow', { handlers: { take: (_ctx, _body: string) => new Promise<void>(() => {}) } });
  const run = testJob(job('slow', { actors: [slow], keyGroups: 1, maxBacklogBytes: 40_000 }), { patience: 5 });
  const backlogs: number[] = [];
  for (let n = 0; n < 6; n++) {
    await run.send(slow, 'k').take(BODY);
    backlogs.push(Math.round(run.simulation.shard.backlogBytes / 1000));
  }
  expect(backlogs).toEqual([3, 5, 7, 9, 2, 2]);
});

test('a queue that has drained, and a list that was cleared, do not count as growth of the state', async () => {
  const subject = actor('subject', {
    state: { items: list<string>() },
    handlers: { add: (ctx, item: string) => ctx.state.items.add(item), clear: (ctx) => ctx.state.items.clear() },
  });
  const run = testJob(subject);
  await run.pause(subject, 'k');
  for (let n = 0; n < 20; n++) await run.send(subject, 'k').add(BODY);
  await run.resume(subject, 'k');
  expect(Math.round(run.simulation.metrics.grownBytes / BODY.length)).toBe(20);
  await run.call(subject, 'k').clear();
  expect(run.simulation.metrics.grownBytes).toBe(0);
});
