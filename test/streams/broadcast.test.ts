import { job, map, typed, type ValueState, value } from 'keyloom';
import { type TestJobOptions, testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { at, byKey, collect, type Event, timed, untimed } from './parts.js';

interface Rule {
  name: string;
  limit: number | null;
}

const KEYS = Array.from({ length: 300 }, (_, n) => `key-${n}`);

/** Each record gives the rules that its key saw, at once and again from an event-time timer. */
function watching(options: TestJobOptions = {}, ttl?: string) {
  const app = job('broadcast');
  const rules = untimed<Rule>(app, 'rules').broadcast({
    state: { limits: map<string, number>({ ttl }) },
    onRecord(ctx, { name, limit }) {
      if (limit === null) return ctx.state.limits.delete(name);
      ctx.state.limits.set(name, limit);
      if (limit < 0) throw new Error('A limit cannot be negative.');
    },
  });
  const seen = timed(app)
    .keyBy(byKey)
    .process('check', {
      broadcast: rules,
      emits: typed<string>(),
      onRecord(ctx, { time }) {
        ctx.emit(ctx.broadcast.limits.entries().sort().join(' '));
        ctx.timers.set('again', { eventTime: time + 10 });
      },
      onTimer: (ctx) => ctx.emit(`timer ${ctx.broadcast.limits.get('a')}`),
    });
  collect(seen);
  const run = testJob(app, options);
  const seenByAllKeys = async (): Promise<unknown[]> => {
    await run.push(
      'in',
      KEYS.map((key) => at(key, 0)),
    );
    const output = run.takeOutput('out');
    expect(output).toHaveLength(KEYS.length);
    return [...new Set(output)];
  };
  return { run, seenByAllKeys };
}

test.for([undefined, 1, 2])('every key sees rules come, change and go (crash seed %s)', async (crashSeed) => {
  const { run, seenByAllKeys } = watching({ crashSeed });
  expect(await seenByAllKeys()).toEqual(['']);
  await run.push('rules', [
    { name: 'a', limit: 1 },
    { name: 'b', limit: 2 },
  ]);
  expect(await seenByAllKeys()).toEqual(['a,1 b,2']);
  await run.push('rules', [
    { name: 'a', limit: 3 },
    { name: 'b', limit: null },
  ]);
  await run.restart();
  expect(await seenByAllKeys()).toEqual(['a,3']);
});

test('timers read it too, and a quiet stream of rules does not hold them back', async () => {
  const { run } = watching();
  await run.push('in', [at('key', 0)]);
  await run.push('rules', [{ name: 'a', limit: 1 }]);
  await run.advanceWatermark('in', 10);
  expect(run.output('out')).toEqual(['', 'timer 1']);
});

test('a rule that fails is one dead letter, and changes no copy', async () => {
  const { run, seenByAllKeys } = watching();
  const bad = { name: 'a', limit: -1 };
  await run.push('rules', [{ name: 'a', limit: 1 }, bad]);
  expect(await seenByAllKeys()).toEqual(['a,1']);
  expect(run.deadLetters()).toMatchObject([{ operator: 'check', handler: 'broadcast', value: bad, attempts: 1 }]);
});

test('rules with a ttl expire, and are freed', async () => {
  const { run, seenByAllKeys } = watching({}, '1m');
  await run.push('rules', [{ name: 'a', limit: 1 }]);
  expect(run.storedFields).toBeGreaterThan(0);
  await run.advanceTime('1m');
  expect(run.storedFields).toBe(0);
  expect(await seenByAllKeys()).toEqual(['']);
});

test('one broadcast serves several steps, and no keyed handler can change it', async () => {
  const app = job('broadcast', { keyGroups: 1 });
  const broadcast = untimed<string>(app, 'rules').broadcast({
    state: { words: value<string[]>([]) },
    onRecord: (ctx, word) => ctx.state.words.get().push(word),
  });
  const keyed = untimed<Event>(app).keyBy(byKey);
  const meddle = (ctx: { broadcast: { words: { get(): string[] } }; emit(words: string): void }): void => {
    ctx.emit(ctx.broadcast.words.get().join());
    ctx.broadcast.words.get().push('meddled');
  };
  collect(keyed.process('one', { broadcast, onRecord: meddle }), 'out-one');
  collect(keyed.connect(keyed).process('two', { broadcast, onLeft: meddle, onRight: meddle }), 'out-two');
  const run = testJob(app);
  await run.push('rules', ['x', 'y']);
  await run.push('in', [at('a', 0), at('a', 0)]);
  expect([...run.output('out-one'), ...run.output('out-two')]).toEqual(Array(6).fill('x,y'));
});

test('an update must be synchronous', async () => {
  const app = job('broadcast');
  const rules = untimed<number>(app, 'rules');
  expect(() => rules.broadcast({ state: {}, async onRecord() {} })).toThrow('takes a synchronous function');
  const broadcast = rules.broadcast({ state: {}, onRecord: () => Promise.reject(new Error('Unheard.')) });
  const keyed = untimed<Event>(app).keyBy(byKey);
  expect(() => keyed.process('x', { broadcast: rules as never, onRecord() {} })).toThrow('made by stream.broadcast()');
  keyed.process('check', { broadcast, onRecord() {} });
  const run = testJob(app);
  await run.push('rules', [1]);
  expect(run.deadLetters()).toMatchObject([{ error: { message: expect.stringContaining('must be synchronous') } }]);
});

test('a keyed handler that writes broadcast state, against its type, is refused', async () => {
  const app = job('broadcast', { keyGroups: 1 });
  const rules = untimed<Rule>(app, 'rules').broadcast({ state: { limit: value(0) }, onRecord: () => {} });
  timed(app)
    .keyBy(byKey)
    .process('check', { broadcast: rules, onRecord: (ctx) => (ctx.broadcast.limit as ValueState<number>).set(1) });
  const run = testJob(app);
  await run.push('in', [at('k', 0)]);
  expect(run.deadLetters().map(({ error }) => error.message)).toEqual([
    "The broadcast state of 'check' can only be changed by its broadcast handler.",
  ]);
});
