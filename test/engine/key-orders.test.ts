import { actor, count, job, list, tumbling } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { KEY_ORDERS } from '../../src/dispatcher/key-order.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { EngineRig } from './engine-rig.js';

function hooks(options = {}) {
  const world = { isDown: true, signals: [] as AbortSignal[] };
  const hook = actor('hook', {
    state: { seen: list<string>() },
    retry: { attempts: Infinity, delay: '1h' },
    timeout: '1d',
    handlers: {
      deliver(ctx, event: string) {
        if (event === 'bad' && world.isDown) throw new Error('503');
        ctx.state.seen.add(event);
        if (event !== 'hang') return undefined;
        world.signals.push(ctx.signal);
        return new Promise<void>(() => {});
      },
      remind: (ctx) => ctx.timers.set('reminder', { after: '1m' }),
    },
    onTimer: (ctx, { name }) => ctx.state.seen.add(name),
    onFailure: (ctx) => ctx.state.seen.add('onFailure'),
    ...options,
  });
  return { world, hook };
}

describe.for([undefined, 1, 2])('with the crash seed %s', (crashSeed) => {
  test("a paused key's messages and timers wait in order, through a restart, while other keys go on", async () => {
    const { hook } = hooks();
    const run = testJob(hook, { crashSeed });
    await run.send(hook, 'a').remind();
    expect([await run.pause(hook, 'a'), await run.pause('hook', 'a')]).toEqual([true, false]);
    await run.advanceTime('2m');
    for (const key of ['a', 'b']) for (const event of ['one', 'two']) await run.send(hook, key).deliver(event);
    await run.restart();
    await run.advanceTime('1d');
    expect([await run.state(hook, 'a'), await run.state(hook, 'b')]).toEqual([{ seen: [] }, { seen: ['one', 'two'] }]);
    expect([await run.resume(hook, 'a'), await run.resume(hook, 'a')]).toEqual([true, false]);
    expect(await run.state(hook, 'a')).toEqual({ seen: ['reminder', 'one', 'two'] });
  });

  test('a key that is paused and resumed with nothing in it stores nothing', async () => {
    const { hook } = hooks();
    const run = testJob(hook, { crashSeed });
    await run.pause(hook, 'a');
    expect(run.storedFields).toBe(1);
    await run.resume(hook, 'a');
    expect(run.storedFields).toBe(0);
  });

  test('retryNow ends the wait for a retry', async () => {
    const { hook, world } = hooks();
    const run = testJob(hook, { crashSeed });
    expect(await run.retryNow(hook, 'a')).toBe(false);
    for (const event of ['bad', 'next']) await run.send(hook, 'a').deliver(event);
    world.isDown = false;
    expect(await run.retryNow(hook, 'a')).toBe(true);
    expect([run.now, await run.state(hook, 'a')]).toEqual([0, { seen: ['bad', 'next'] }]);
  });

  test.for([false, true])('skip makes only the failing message a dead letter (paused: %s)', async (isPaused) => {
    const { hook, world } = hooks();
    const run = testJob(hook, { crashSeed });
    await run.send(hook, 'a', { idempotencyKey: 'once' }).deliver('bad');
    await run.send(hook, 'a').deliver('next');
    if (isPaused) await run.pause(hook, 'a');
    expect([await run.skip(hook, 'a'), await run.skip(hook, 'a')]).toEqual([true, false]);
    expect(run.deadLetters()).toMatchObject([
      { value: 'bad', attempts: 1, retryable: true, error: { code: 'skipped', cause: { message: '503' } } },
    ]);
    expect((await run.state(hook, 'a')).seen).toEqual(isPaused ? [] : ['next']);
    await run.resume(hook, 'a');
    world.isDown = false;
    await expect(run.call(hook, 'a', { idempotencyKey: 'once' }).deliver('bad')).rejects.toThrow('skipped');
    expect((await run.state(hook, 'a')).seen).toEqual(['next']);
  });
});

test('skip aborts an attempt that hangs, but not one that has just begun', async () => {
  const { hook, world } = hooks();
  const run = testJob(hook, { patience: 5 });
  for (const event of ['hang', 'next']) await run.send(hook, 'a').deliver(event);
  expect(await run.skip(hook, 'a')).toBe(false);
  await run.advanceTime('2s');
  expect(await run.skip(hook, 'a')).toBe(true);
  expect([world.signals[0]!.aborted, await run.state(hook, 'a')]).toEqual([true, { seen: ['next'] }]);
  expect(run.deadLetters()).toMatchObject([{ value: 'hang', attempts: 1 }]);
});

test('skip does not wait for room under concurrency', async () => {
  const { hook } = hooks({ concurrency: 1 });
  const run = testJob(hook, { patience: 5 });
  await run.send(hook, 'a').deliver('bad');
  await run.send(hook, 'b').deliver('hang');
  await run.advanceTime('2h');
  expect(await run.skip(hook, 'a')).toBe(true);
  expect(run.deadLetters()).toMatchObject([{ key: 'a' }]);
});

test('a paused key of a window holds back its own results and the watermark, and loses nothing', async () => {
  const app = job('counts', { keyGroups: 2 });
  app
    .source('in', arraySource<{ key: string; time: number }>({}), { eventTime: { of: ({ time }) => time } })
    .keyBy(({ key }) => key)
    .window(tumbling('1s'))
    .aggregate('small', count())
    .keyBy(() => 'all')
    .window(tumbling('10s'))
    .aggregate('large', count())
    .sink('out', arraySink());
  const run = testJob(app);
  await run.push('in', [{ key: 'a', time: 1 }]);
  await run.pause('small', 'a');
  await run.push('in', [
    { key: 'a', time: 2000 },
    { key: 'b', time: 2000 },
  ]);
  await run.advanceWatermark('in', 20_000);
  expect(run.output('out')).toEqual([]);
  await run.resume('small', 'a');
  expect([run.output('out'), run.lateRecords]).toMatchObject([[{ value: 3 }], 0]);
});

test('on Redis, orders pass the failing message and a full job, and a durable pause outlives Redis', async () => {
  const { hook } = hooks();
  const app = job('hooks', { actors: [hook], keyGroups: 2, maxBacklogBytes: 20_000, maxHeldBytes: 0 });
  const s = await stage();
  await s.start(app);
  const client = await s.connect(app);
  const calling = client
    .call(hook, 'a')
    .deliver('bad')
    .catch((error) => error.code);
  await client.send(hook, 'a').deliver('x'.repeat(30_000));
  await until(async () => (await client.inspect('hook', 'a')).waiting.length === 2, 'both messages to wait');
  await expect(client.send(hook, 'b', { timeout: 200 }).deliver('held')).rejects.toThrow('timed out');

  expect(await client.pause(hook, 'a', { durable: true })).toBe(true);
  await s.redis.client().flushall();
  expect([await client.skip(hook, 'a', { durable: true }), await calling]).toEqual([true, 'skipped']);
  expect(await client.state(hook, 'a')).toEqual({ seen: [] });
  expect(await client.resume(hook, 'a')).toBe(true);
  await client.call(hook, 'a').deliver('last');
  expect((await client.state(hook, 'a')).seen).toEqual(['x'.repeat(30_000), 'last']);
  await expect(client.pause('hoks', 'a')).rejects.toMatchObject({ code: 'unknown-operator' });
});

test('skip leaves a healthy message alone after an earlier one has waited for other code', async () => {
  const subject = actor('subject', { handlers: { run: () => new Promise<void>(() => {}) } });
  const rig = new EngineRig(job('waits', { actors: [subject], keyGroups: 1, upgradeWait: '1s' }));
  rig.send('subject', 'k', 'unknown');
  rig.send('subject', 'k', 'run');
  await rig.settle();
  rig.now += 1000;
  await rig.settle();
  expect(rig.engine.isBusy()).toBe(true);
  const sequence = rig.send(KEY_ORDERS, 'k', 'subject', ['skip'], { request: { replyTo: 'test' } });
  await rig.settle();
  expect(rig.replies.get(sequence)).toEqual({ value: false });
});

test('in format 1, a handler that sets a cron timer waits for format 2, and no key is held', async () => {
  const subject = actor('subject', {
    handlers: { plan: (ctx, _padding) => ctx.timers.set('daily', { cron: '@daily' }) },
    onTimer() {},
  });
  const rig = new EngineRig(job('older', { actors: [subject], keyGroups: 1 }));
  rig.format = 1;
  rig.restart();
  const sequence = rig.send('subject', 'k', 'plan', 'x'.repeat(10_000), { request: { replyTo: 'test' } });
  await rig.settle();
  expect([rig.replies.has(sequence), rig.shard.backlogBytes > 10_000]).toEqual([false, true]);
  rig.format = 2;
  rig.restart();
  await rig.settle();
  expect(rig.replies.get(sequence)).toEqual({ value: undefined });
});
