import { actor, job, list, type Schedule } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { blockTimeouts } from '../support/block-timeouts.js';
import { startProxy } from '../support/proxy.js';
import { type Stage, stage } from '../support/running.js';
import { until } from '../support/until.js';

const clock = actor('clock', {
  state: { fired: list<[name: string, due: number, at: number]>() },
  handlers: {
    set: (ctx, { name, ...schedule }: { name: string } & Schedule) => ctx.timers.set(name, schedule),
    cancel: (ctx, name: string) => ctx.timers.cancel(name),
  },
  onTimer(ctx, timer) {
    ctx.state.fired.add([timer.name, timer.time, ctx.now]);
    if (timer.name === 'again' && ctx.state.fired.size() < 4) ctx.timers.set('again', { after: 10 });
    if (timer.name === 'once') ctx.timers.cancel('once');
  },
});

describe('in memory', () => {
  test('timers fire in time order; a name replaces, also with an earlier or a later time; a cancelled one is gone', async () => {
    const t = testJob(clock, { crashSeed: 1 });
    const k = t.send(clock, 'k');
    for (const [name, after] of [
      ['later', 10],
      ['earlier', 90],
      ['gone', 20],
      ['later', 70],
      ['earlier', 30],
    ] as const)
      await k.set({ name, after });
    await k.set({ name: 'at', at: new Date(50) });
    await k.cancel('gone');
    await t.advanceTime('1h');
    expect((await t.state(clock, 'k')).fired).toEqual([
      ['earlier', 30, 30],
      ['at', 50, 50],
      ['later', 70, 70],
    ]);
  });

  test('a repeating timer keeps its beat until it is cancelled, also from its own callback', async () => {
    const t = testJob(clock);
    await t.send(clock, 'k').set({ name: 'beat', after: 5, every: 100 });
    await t.send(clock, 'k').set({ name: 'once', every: 50 });
    await t.advanceTime(250);
    await t.send(clock, 'k').cancel('beat');
    await t.advanceTime(1000);
    expect((await t.state(clock, 'k')).fired.map(([name, due]) => `${name} ${due}`)).toEqual([
      'beat 5',
      'once 50',
      'beat 105',
      'beat 205',
    ]);
  });

  test('more timers than an owner keeps in memory all fire on time', async () => {
    const app = job('many', { keyGroups: 1 });
    const source = { bounded: true, splits: async () => [], open: () => Promise.reject() };
    app
      .source<number, never>('in', source)
      .keyBy((n) => n)
      .process('timers', {
        onRecord: (ctx, n) => ctx.timers.set('t', { at: 10 * (1 + ((n * 7) % 20)) }),
        onTimer: (ctx, timer) => ctx.emit(ctx.now - timer.time),
      })
      .sink('out', { open: () => Promise.reject() });
    const t = testJob(app);
    await t.push(
      'in',
      Array.from({ length: 5000 }, (_, n) => n),
    );
    await t.advanceTime(200);
    expect(t.output('out')).toEqual(Array(5000).fill(0));
    expect(t.storedFields).toBe(0);
  });
});

describe('on Redis', () => {
  const app = job('timers', { actors: [clock], keyGroups: 16 });
  const firedOn = async (s: Stage, keys: string[], count: number) => {
    const client = await s.connect(app);
    const all = () => Promise.all(keys.map(async (key) => (await client.state(clock, key)).fired));
    await until(async () => (await all()).every((fired) => fired.length >= count), 'the timers');
    // With no timer left in an index, none can fire again.
    await until(async () => (await s.redis.client().keys('*by-clock')).length === 0, 'the indexes to empty');
    return all();
  };

  test('a timer that sets itself again three times fires four times', async () => {
    const s = await stage();
    await s.start(app);
    await (await s.connect(app)).send(clock, 'k').set({ name: 'again', after: 10 });
    expect((await firedOn(s, ['k'], 4))[0]).toHaveLength(4);
  });

  test('timers fire on keys that look like numbers, addresses or the names of BullMQ keys', async () => {
    const s = await stage();
    await s.start(app);
    const client = await s.connect(app);
    const keys = ['123', '00123', '::1', 'meta', '', '#0:x'];
    for (const key of keys) await client.send(clock, key).set({ name: key, after: 50 });
    expect((await firedOn(s, keys, 1)).map((fired) => fired.map(([name]) => name))).toEqual(keys.map((key) => [key]));
  });

  test("a group has one delayed BullMQ job, for its earliest timer, and that job's ring reaches the mailbox", async () => {
    const s = await stage();
    await s.start(job('timers', { actors: [clock], keyGroups: 1 }));
    const [client, redis] = [await s.connect(app), s.redis.client()];
    const alarms = () => redis.zrange('keyloom:{timers:0}:alarms:delayed', '0', '-1');
    const at = Date.now() + 3_600_000;
    for (const offset of [2000, 0, 1000]) await client.call(clock, offset).set({ name: 't', at: at + offset });
    await until(async () => (await alarms()).join() === `group-0-at-${at}`, 'one alarm');
    await client.call(clock, 'soon').set({ name: 't', after: 500 });
    await until(async () => (await client.state(clock, 'soon')).fired.length === 1, 'the timer');
    await until(
      async () => (await redis.hget('keyloom:{timers:0}:cursors', 'group:0')) === '5',
      'a wake-up after the four calls',
    );
    await until(async () => (await alarms()).join() === `group-0-at-${at}`, 'the next alarm');
  });

  test('the wait for an alarm is not rounded up to whole seconds', async () => {
    const s = await stage();
    const timeouts = await blockTimeouts(s.redis.client());
    await s.start(app);
    const client = await s.connect(app);
    await until(async () => {
      await client.call(clock, 'k').set({ name: 't', after: 600 });
      return timeouts.some((seconds) => seconds < 0.6);
    }, 'a wait of less than a second');
  });

  test('a 2 s timer fires once though the connection drops, its alarm is lost, and no more traffic comes', async () => {
    const s = await stage();
    const proxy = await startProxy(s.redis);
    onTestFinished(() => proxy.stop());
    await s.start(app, { redis: proxy.url });
    await (await s.connect(app)).call(clock, 'k').set({ name: 't', after: '2s' });
    const redis = s.redis.client();
    await until(
      async () =>
        (await redis.del('keyloom:{timers:0}:alarms:delayed')) || (await redis.keys('*by-clock')).length === 0,
      'the alarm',
    );
    proxy.cut();
    const [fired] = await firedOn(s, ['k'], 1);
    expect(fired).toHaveLength(1);
    expect(fired![0]![2]).toBeGreaterThanOrEqual(fired![0]![1]);
  });

  test('each of 100 timers fires once while a worker joins', async () => {
    const s = await stage();
    await s.start(app);
    const client = await s.connect(app);
    const keys = Array.from({ length: 100 }, (_, n) => String(n));
    await Promise.all(keys.map((key) => client.call(clock, key).set({ name: 't', after: 100 + 15 * Number(key) })));
    await s.start(app);
    expect((await firedOn(s, keys, 1)).map((fired) => fired.length)).toEqual(keys.map(() => 1));
  });

  test('a repeating 1 s timer that is a minute overdue fires once, not sixty times', async () => {
    const s = await stage();
    await s.start(app);
    const client = await s.connect(app);
    await client.call(clock, 'k').set({ name: 'beat', at: Date.now() - 60_000, every: '1s' });
    const [first, second] = await until(async () => {
      const { fired } = await client.state(clock, 'k');
      return fired.length >= 2 && fired;
    }, 'two firings');
    expect(second![1]).toBeGreaterThan(first![2]);
    expect((second![1] - first![1]) % 1000).toBe(0);
  });
});
