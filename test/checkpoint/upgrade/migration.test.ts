import {
  type Actor,
  actor,
  aggregating,
  count,
  job,
  type KeyedStream,
  list,
  map,
  reducing,
  type Stream,
  session,
  TerminalError,
  tumbling,
  value,
} from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { arraySink, arraySource } from '../../support/memory-connectors.js';

const sumOf = { create: () => 0, add: (sum: number, n: number) => sum + n, result: (sum: number) => sum };
const first = actor('subject', {
  state: {
    one: value(0),
    items: list<number>(),
    entries: map<number, number>(),
    highest: reducing<number>(Math.max),
    total: aggregating(sumOf),
  },
  handlers: {
    fill({ state }, size: number) {
      state.one.set(size);
      for (let n = 1; n <= size; n++) {
        state.items.add(n);
        state.entries.set(n, n);
        state.highest.add(n);
        state.total.add(n);
      }
    },
  },
});

function second(convert: (euros: number) => { cents: number }) {
  const options = { version: 2, migrate: convert };
  type Money = { cents: number };
  const add = (sum: Money, more: Money): Money => ({ cents: sum.cents + more.cents });
  return actor('subject', {
    state: {
      one: value({ cents: 0 }, options),
      items: list<Money>(options),
      entries: map<number, Money>(options),
      highest: reducing<Money>((a, b) => (a.cents > b.cents ? a : b), options),
      total: aggregating({ create: () => ({ cents: 0 }), add, result: ({ cents }) => cents }, options),
    },
    handlers: {
      add({ state }, cents: number) {
        if (cents < 0) throw new TerminalError('negative');
        state.items.add({ cents });
        state.total.add({ cents });
        return state.total.get();
      },
      clear({ state }) {
        for (const piece of [state.one, state.items, state.entries, state.highest, state.total]) piece.clear();
      },
    },
  });
}

const toCents = (euros: number) => ({ cents: 100 * euros });
const upTo = (size: number) => Array.from({ length: size }, (_, at) => at + 1);

describe('state with a new version', () => {
  test.each([3, 200])('is migrated when its key is next used, each of %i values once', async (size) => {
    const test = testJob(first);
    for (const key of ['used', 'unused']) await test.call(first, key).fill(size);
    let calls = 0;
    const next = second((euros) => {
      calls++;
      return toCents(euros);
    });
    await test.upgrade(next);
    expect(calls).toBe(0);

    const total = 50 * size * (size + 1);
    // The migration stands although the handler fails.
    await expect(test.call(next, 'used').add(-1)).rejects.toThrow('negative');
    await test.restart();
    expect(await test.call(next, 'used').add(7)).toBe(total + 7);
    const used = await test.state(next, 'used');
    expect(calls).toBe(2 * size + 3);
    const expected = {
      one: toCents(size),
      items: upTo(size).map(toCents),
      entries: new Map(upTo(size).map((n) => [n, toCents(n)])),
      highest: toCents(size),
      total,
    };
    expect(used).toEqual({ ...expected, items: [...expected.items, { cents: 7 }], total: total + 7 });
    expect(await test.state(next, 'unused')).toEqual(expected);

    for (const key of ['used', 'unused']) await test.call(next, key).clear();
    expect(test.storedFields).toBe(0);
  });

  test.each([1, 2, 3])('is migrated once through crashes, with the seed %i', async (crashSeed) => {
    const test = testJob(first, { crashSeed });
    for (const key of upTo(10)) await test.call(first, key).fill(2);
    const next = second(toCents);
    await test.upgrade(next);
    for (const total of [301, 302]) for (const key of upTo(10)) expect(await test.call(next, key).add(1)).toBe(total);
  });

  const named = (version: number, migrate?: Record<number, (old: string) => string>) =>
    actor('subject', {
      state: { text: value('', { version, migrate, ttl: '1h' }) },
      handlers: { add: (ctx, more: string) => ctx.state.text.update((text) => text + more) },
    });
  const steps = { 2: (old: string) => `${old}>2`, 3: (old: string) => `${old}>3` };

  test('passes through every version that it has missed, and keeps its age', async () => {
    const [v1, v2, v3] = [named(1), named(2, { 2: steps[2] }), named(3, steps)];
    const test = testJob(v1);
    for (const key of ['a', 'b', 'c']) await test.call(v1, key).add(key);
    await test.upgrade(v2);
    expect(await test.call(v2, 'a').add('!')).toBe('a>2!');
    await test.advanceTime('30m');
    await test.upgrade(v3);
    expect(await test.call(v3, 'a').add('')).toBe('a>2!>3');
    expect(await test.call(v3, 'b').add('')).toBe('b>2>3');
    expect(await test.call(v3, 'new').add('x')).toBe('x');
    await test.advanceTime('30m');
    expect(await test.state(v3, 'c')).toEqual({ text: '' });
    await test.advanceTime('31m');
    expect(test.storedFields).toBe(0);
  });

  test('needs its migration for as long as an old value is stored, and older code is refused', async () => {
    const [v1, v2] = [named(1), named(2, { 2: steps[2] })];
    const test = testJob(v1);
    await test.call(v1, 'a').add('a');
    await expect(test.upgrade(named(2))).rejects.toThrow(
      "the state 'text' of 'subject' in version 1, but version 2 has no migration from that; give migrate a function for each version from 2 to 2",
    );
    await test.upgrade(v2);
    await expect(test.upgrade(v1)).rejects.toThrow('in version 2, but this code is older and has version 1');
    await expect(test.upgrade(named(3, { 3: steps[3] }))).rejects.toThrow('no migration from that (it holds data)');
    await test.call(v2, 'a').add('');
    await test.upgrade(named(3, { 3: steps[3] }));
    expect(await test.state('subject', 'a')).toEqual({ text: 'a>2>3' });
  });

  test.each<[string, (euros: number) => unknown, string]>([
    ['throws', (euros) => (euros === 2 ? JSON.parse('{') : toCents(euros)), 'JSON'],
    ['returns nothing', () => {}, 'the function for version 2 returned nothing'],
    ['is async', async (euros) => toCents(euros), 'returned a promise'],
    ['returns what cannot be stored', () => new URL('file:///'), 'an instance of URL'],
  ])('is kept if its migration %s, and its messages wait for one that works', async (_, convert, reason) => {
    const test = testJob(first);
    await test.call(first, 'a').fill(3);
    const broken = second(convert as typeof toCents);
    await test.upgrade(broken);
    const refusal = { code: 'migration-failed', message: expect.stringContaining(reason) };
    await expect(test.call(broken, 'a', { idempotencyKey: 'once' }).add(1)).rejects.toMatchObject(refusal);
    await expect(test.state(broken, 'a')).rejects.toMatchObject(refusal);
    for (const cents of [10, 20]) await test.send(broken, 'a').add(cents);
    expect(await test.call(broken, 'other').add(5)).toBe(5);
    await test.advanceTime('30d');
    expect(test.warnings).toEqual([
      expect.stringContaining("of 'subject', key 'a', could not be migrated from version 1 to 2"),
    ]);

    const mended = second(toCents);
    await test.upgrade(mended);
    expect(await test.call(mended, 'a', { idempotencyKey: 'once' }).add(1)).toBe(631);
    expect((await test.state(mended, 'a')).items.map(({ cents }) => cents)).toEqual([100, 200, 300, 10, 20, 1]);
    expect(test.deadLetters()).toEqual([]);
  });

  test.each([
    [{ migrate: toCents }, 'needs a version of 2 or more'],
    [{ version: 0 }, 'must be a whole number'],
    [{ version: 4, migrate: { 2: toCents, 4: toCents } }, 'up to 4 without a gap'],
    [{ version: 2, migrate: { 1: toCents } }, 'the version that its function leads to'],
    [{ version: 2, migrate: { 2: 'no' } }, 'must be a function'],
  ])('is declared wrongly by %o', (options, message) => {
    expect(() => list(options as never)).toThrow(message);
  });
});

describe('a step with a new version', () => {
  type Event = { time: number; n: number };
  function jobOf(step: (keyed: KeyedStream<Event>, rules: Stream<number>) => Stream<unknown>, actors: Actor[] = []) {
    const app = job('steps', { keyGroups: 2, actors });
    const events = app.source('in', arraySource<Event>({}), { eventTime: { of: ({ time }) => time } });
    step(
      events.keyBy(() => 'k'),
      app.source('rules', arraySource<number>({})),
    ).sink('out', arraySink());
    return app;
  }
  async function across(before: ReturnType<typeof jobOf>, after: ReturnType<typeof jobOf>): Promise<unknown[]> {
    const test = testJob(before);
    await test.push('rules', [3]);
    await test.push('in', [
      { time: 1, n: 1 },
      { time: 2, n: 2 },
    ]);
    await test.upgrade(after);
    await test.push('in', [{ time: 3, n: 400 }]);
    await test.end();
    expect(test.deadLetters()).toEqual([]);
    return test.output('out');
  }
  const sum = { create: () => 0, add: (sum: number, { n }: Event) => sum + n, merge: (a: number, b: number) => a + b };
  const euros = { ...sum, result: String };
  const hundredfold = { version: 2, migrate: (old: number) => 100 * old };
  const inCents = { version: 2, migrate: (old: Event) => ({ ...old, n: 100 * old.n }) };

  test.each([
    ['tumbling', tumbling(10)],
    ['session', session(10)],
  ])('migrates the accumulators and the records of open %s windows', async (_, windows) => {
    const [folded] = await across(
      jobOf((keyed) => keyed.window(windows).aggregate('w', euros)),
      jobOf((keyed) => keyed.window(windows).aggregate('w', euros, hundredfold)),
    );
    expect(folded).toMatchObject({ value: '700' });
    const amounts = (events: Event[]) => events.map(({ n }) => n);
    const [kept] = await across(
      jobOf((keyed) => keyed.window(windows).process('w', amounts)),
      jobOf((keyed) => keyed.window(windows).process('w', amounts, inCents)),
    );
    expect(kept).toMatchObject({ value: [100, 200, 400] });
  });

  test('migrates a running result', async () => {
    const add = (a: Event, b: Event) => ({ time: b.time, n: a.n + b.n });
    const results = await across(
      jobOf((keyed) => keyed.reduce('r', add)),
      jobOf((keyed) => keyed.reduce('r', add, inCents)),
    );
    expect(results.at(-1)).toEqual({ time: 3, n: 700 });
  });

  test('migrates broadcast state', async () => {
    const scaled = (options: object) =>
      jobOf((keyed, rules) =>
        keyed.process('p', {
          broadcast: rules.broadcast({
            state: { rate: value(0, options) },
            onRecord: (ctx, n) => ctx.state.rate.set(n),
          }),
          onRecord: (ctx) => ctx.emit(ctx.broadcast.rate.get()),
        }),
      );
    expect(await across(scaled({}), scaled(hundredfold))).toEqual([3, 3, 300]);
  });

  test('is refused for a built-in aggregator', () => {
    expect(() => jobOf((keyed) => keyed.window(tumbling(10)).aggregate('w', count(), hundredfold))).toThrow(
      "so the window 'w' cannot have a version",
    );
  });
});
