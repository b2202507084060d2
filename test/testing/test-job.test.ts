import { setTimeout as sleep } from 'node:timers/promises';
import { actor, count, job, redisStreamSource, TerminalError, tumbling, typed, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { at, byKey, collect, type Event, Gates, newWindows, timed, untimed } from '../streams/parts.js';

const account = actor('account', {
  state: { balance: value(0) },
  emits: typed<string>(),
  handlers: {
    deposit(ctx, amount: number) {
      ctx.timers.set('dormant', { after: '30d' });
      return ctx.state.balance.update((balance) => balance + amount);
    },
    refuse() {
      throw new TerminalError('No.', { code: 'refused' });
    },
    async flaky(ctx) {
      await sleep(2);
      if (ctx.attempt < 3) throw new Error('Not yet.');
      return ctx.now;
    },
    hang: () => new Promise(() => {}),
  },
  onTimer: (ctx) => ctx.emit(`${ctx.key} dormant at ${new Date(ctx.now).toISOString()}`),
});

describe('a lone actor', () => {
  test('answers calls, shows its state and fires timers at their time', async () => {
    const run = testJob(account, { now: '2025-01-01T00:00:00Z' });
    await run.send(account, 'alice').deposit(5);
    expect(await run.call(account, 'alice').deposit(2)).toBe(7);
    expect(await run.state(account, 'alice')).toEqual({ balance: 7 });
    expect(await run.state(account, 'bob')).toEqual({ balance: 0 });
    await run.advanceTime('90d');
    expect(run.output('output')).toEqual(['alice dormant at 2025-01-31T00:00:00.000Z']);
    expect(run.now).toBe(Date.UTC(2025, 3, 1));
  });

  test('passes on a refusal, and keeps to idempotency keys and delays', async () => {
    const run = testJob(account);
    await expect(run.call(account, 'a').refuse()).rejects.toMatchObject({ code: 'refused' });
    const once = () => run.call(account, 'a', { idempotencyKey: 'p-1' }).deposit(5);
    expect(await Promise.all([once(), once()])).toEqual([5, 5]);
    await run.send(account, 'a', { delay: '1h' }).deposit(1);
    expect(await run.call(account, 'a', { delay: '2h' }).deposit(1)).toBe(7);
    expect(run.now).toBe(7_200_000);
  });

  test('a call moves the clock through retries and timeouts', async () => {
    const run = testJob(account);
    expect(await run.call(account, 'a').flaky()).toBe(100 + 200);
    const impatient = testJob(account, { patience: 0 });
    await expect(impatient.call(account, 'a').hang()).rejects.toThrow('did not finish within 30000 ms');
  });
});

describe('async handlers', () => {
  test('one that hangs does not make the clock run away from the others', async () => {
    const run = testJob(account, { patience: '300ms' });
    await run.send(account, 'stuck').hang();
    await run.send(account, 'a').flaky();
    await run.send(account, 'a').deposit(1);
    await run.advanceTime('1s');
    expect(await run.state(account, 'a')).toEqual({ balance: 1 });
  });

  test('settle waits for one that the test has let go on', async () => {
    const gates = new Gates<number>();
    const app = job('test');
    const results = untimed<string>(app).mapAsync('wait', async (name) => sleep(1, await gates.wait(name)));
    collect(results);
    const run = testJob(app, { patience: '300ms' });
    await run.push('in', ['a']);
    gates.open('a', 7);
    await run.settle();
    expect(run.output('out')).toEqual([7]);
  });

  test("patience runs out under the test's fake timers too", async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const run = testJob(account, { patience: 1 });
    await run.send(account, 'a').hang();
    await run.advanceTime('10m');
    expect(run.deadLetters()).toMatchObject([{ attempts: 5, error: { name: 'TimeoutError' } }]);
  });
});

describe('a job', () => {
  test('with a source that never ends can still be ended, and the source is not opened', async () => {
    const app = job('test');
    const source = redisStreamSource('events', { redis: 'redis://127.0.0.1:1' });
    const events = app.source('in', source, { eventTime: 'ingestion' });
    collect(
      events
        .keyBy(() => 'all')
        .window(tumbling('1m'))
        .aggregate('count', count()),
    );
    const run = testJob(app);
    await run.push('in', [{}, {}]);
    await run.end();
    expect(source.bounded).toBe(false);
    expect(newWindows(run)).toEqual(['all [0, 60000) 2']);
    await expect(run.push('in', [{}])).rejects.toThrow("of the source 'in' has ended");
  });

  function failing(attempts: number) {
    const app = job('test');
    timed(app)
      .keyBy(byKey)
      .process('fail', {
        state: { seen: value(false) },
        retry: { attempts },
        onRecord(ctx, { key }) {
          if (key !== 'good') throw new Error('Broken.');
          ctx.state.seen.set(true);
        },
      });
    return testJob(app);
  }

  test('ends only when its retries are done', async () => {
    const run = failing(3);
    await run.push('in', [at('bad', 1), at('good', 2)]);
    expect(run.deadLetters()).toEqual([]);
    await run.end();
    expect(run.deadLetters()).toMatchObject([{ key: 'bad', attempts: 3, at: 300 }]);
    expect(await run.state('fail', 'good')).toEqual({ seen: true });
  });

  test('lists dead letters in the order of their failures', async () => {
    const run = failing(1);
    const keys = Array.from({ length: 20 }, (_, n) => `key-${n}`);
    await run.push(
      'in',
      keys.map((key) => ({ key })),
    );
    for (const key of keys) await run.push('in', [at(key, 0)]);
    expect(run.deadLetters().map(({ value }) => (value as Event).key)).toEqual([...keys, ...keys]);
  });

  test('gives all output, or only what is new, and shares no object with the test', async () => {
    const app = job('test');
    collect(untimed<Event>(app).map((event) => Object.assign(event, { time: event.time + 1 })));
    const run = testJob(app);
    const records = [at('a', 1)];
    await run.push('in', records);
    run.takeOutput<Event>('out')[0]!.key = 'changed';
    await run.push('in', [at('b', 5)]);
    expect(run.takeOutput('out')).toEqual([at('b', 6)]);
    expect(run.output('out')).toEqual([at('a', 2), at('b', 6)]);
    expect(records).toEqual([at('a', 1)]);
  });

  test('can be tested again and again, each time from nothing', async () => {
    const app = job('test');
    collect(untimed<Event>(app).keyBy(byKey).deduplicate('once'));
    for (const run of [testJob(app), testJob(app)]) {
      await run.push('in', [at('a', 1)]);
      expect(run.output('out')).toHaveLength(1);
    }
  });

  test('that goes round in a loop fails instead of hanging', async () => {
    const echo = actor('echo', { emits: typed<number>(), handlers: { hear: (ctx, n: number) => ctx.emit(n) } });
    const app = job('test', { actors: [echo], keyGroups: 1 });
    app.outputOf(echo).keyBy(String).sendTo(echo, 'hear');
    await expect(testJob(app).send(echo, 1).hear(1)).rejects.toThrow('go round in a loop');
  });
});

test('a slip in a test is named, with the choices', async () => {
  const app = job('test');
  collect(timed(app).mapAsync('look-up', String));
  untimed(app, 'plain');
  const run = testJob(app);
  await expect(run.push('inn', [])).rejects.toThrow("The job has no source 'inn'; it has in, plain.");
  await expect(run.push('in', at('a', 1) as never)).rejects.toThrow('push() takes an array of records');
  await expect(run.push('in', [], { split: 'p0' })).rejects.toThrow("no split 'p0'; it has in.");
  await expect(run.state('lookup', 'a')).rejects.toThrow("no actor or step 'lookup'; it has look-up.");
  await expect(run.call(account, 'a').deposit(1)).rejects.toThrow("no actor 'account'");
  await expect(run.advanceWatermark('in', Number.NaN)).rejects.toThrow('NaN is not a time');
  await expect(run.advanceWatermark('plain', 1)).rejects.toThrow('has no eventTime');
  expect(() => run.output('output')).toThrow("no sink 'output'; it has out.");
  expect(() => testJob(app, { splits: { in: [] } })).toThrow('must be one or more names');
  expect(() => testJob(app, { now: -1 })).toThrow('the clock starts in 1970');
  expect(() => testJob(app, { seed: 1 } as never)).toThrow("has no option 'seed'");
});
