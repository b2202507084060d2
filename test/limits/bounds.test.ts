import { actor, type Context, job, list, map, tumbling, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import {
  MAX_FAN_OUT,
  MAX_FAN_OUT_BYTES,
  MAX_KEY_CHARS,
  MAX_MESSAGE_BYTES,
  MAX_NESTING,
} from '../../src/base/limits.js';
import { collect, timed, untimed } from '../streams/parts.js';

const keeper = actor('keeper', {
  state: { kept: value<unknown>() },
  handlers: {
    keep: (ctx, input: unknown) => ctx.state.kept.set(input),
    make(ctx, [use, shape, size]: ['state' | 'send' | 'emit' | 'reply', 'bytes' | 'levels', number]): unknown {
      ctx.state.kept.set('spoilt');
      const made = sample(shape, size);
      if (use === 'state') ctx.state.kept.set(made);
      if (use === 'send') ctx.send(keeper, 'other').keep(made);
      if (use === 'emit') ctx.emit(made);
      return use === 'reply' ? made : undefined;
    },
  },
});

/** Takes exactly so many bytes when encoded, or nests so many levels. */
function sample(shape: 'bytes' | 'levels', size: number): unknown {
  return shape === 'bytes' ? 'x'.repeat(size - 5) : Array.from({ length: size }).reduce((inner) => [inner], 0);
}

test('a key and an idempotency key may be as long as the limit, and no longer', async () => {
  const run = testJob(keeper);
  const longest = '€'.repeat(MAX_KEY_CHARS);
  await run.call(keeper, longest, { idempotencyKey: longest }).keep(1);
  expect(await run.state(keeper, longest)).toEqual({ kept: 1 });
  await expect(run.call(keeper, `${longest}x`).keep(1)).rejects.toThrow('it is longer than 4096 characters');
  await expect(run.call(keeper, 'k', { idempotencyKey: `${longest}x` }).keep(1)).rejects.toThrow(
    '1 to 4096 characters',
  );
});

describe.each([
  ['bytes', MAX_MESSAGE_BYTES, `over the limit of ${MAX_MESSAGE_BYTES}`],
  ['levels', MAX_NESTING, 'nests deeper than 100 levels'],
] as const)('the limit on %s', (shape, limit, reason) => {
  test.each(['state', 'send', 'emit', 'reply'] as const)(
    'holds for a value to %s, and a refusal leaves no trace',
    async (use) => {
      const run = testJob(keeper);
      await run.call(keeper, 'k').keep('before');
      await expect(run.call(keeper, 'k').make([use, shape, limit + 1])).rejects.toThrow(reason);
      expect(await run.state(keeper, 'k')).toEqual({ kept: 'before' });

      const reply = await run.call(keeper, 'k').make([use, shape, limit]);
      const [own, other] = [await run.state(keeper, 'k'), await run.state(keeper, 'other')];
      const arrived = { state: own.kept, send: other.kept, emit: run.output('output')[0], reply }[use];
      expect(JSON.stringify(arrived) === JSON.stringify(sample(shape, limit))).toBe(true);
    },
  );
});

describe("a key's state", () => {
  const KB = 'x'.repeat(1000);
  const hoarder = actor('hoarder', {
    state: { items: list<string>(), entries: map<number, string>(), text: value('') },
    handlers: {
      items: ({ state }, _: number) => state.items.add(KB),
      entries: ({ state }, n: number) => state.entries.set(n, KB),
      text: ({ state }, _: number) => void state.text.update((text) => text + KB),
      timers: ({ timers }, n: number) => timers.set(String(n).padEnd(1000, 'x'), { after: '1d' }),
      size: ({ state }) => state.items.size() + state.entries.size() + state.text.get().length / 1000,
      clear: ({ state }) => void [state.items.clear(), state.entries.clear(), state.text.clear()],
    },
    onTimer() {},
  });
  const small = () => testJob(job('small', { actors: [hoarder], keyGroups: 1, maxKeyStateBytes: 20_900 }));

  test.each(['items', 'entries', 'text'] as const)(
    'grows in %s up to the limit, and can then still shrink',
    async (piece) => {
      const run = small();
      for (let n = 0; n < 20; n++) await run.call(hoarder, 'k')[piece](n);
      await expect(run.call(hoarder, 'k')[piece](20)).rejects.toMatchObject({
        code: 'state-too-large',
        message: expect.stringMatching(
          /of 'hoarder' for the key 'k' would take 21\d\d\d bytes, over the limit of 20900/,
        ),
      });
      await run.send(hoarder, 'k')[piece](21);
      expect(run.deadLetters()).toMatchObject([{ handler: piece, value: 21, attempts: 1 }]);
      expect(await run.call(hoarder, 'k').size()).toBe(20);
      if (piece === 'entries') await run.call(hoarder, 'k').entries(3);
      await run.call(hoarder, 'other')[piece](0);
      await run.call(hoarder, 'k').clear();
      await run.call(hoarder, 'k')[piece](0);
    },
  );

  test('includes its timers and delayed messages', async () => {
    const run = small();
    for (let n = 0; n < 25; n++) await run.send(hoarder, 'timers').timers(n);
    expect(run.deadLetters().map(({ value }) => value)).toEqual([21, 22, 23, 24]);
    for (let n = 0; n < 400; n++) await run.send(hoarder, 'delays', { delay: '1h' }).entries(0);
    expect(run.deadLetters().at(-1)).toMatchObject({ key: 'delays', error: { code: 'state-too-large' } });
    await run.advanceTime('1h');
    expect(await run.call(hoarder, 'delays').size()).toBe(1);
  });

  test('in a window takes no more records past the limit, and still fires', async () => {
    const app = job('small', { keyGroups: 1, maxKeyStateBytes: 20_000 });
    const windows = timed<{ key: string; time: number; text: string }>(app)
      .keyBy(({ key }) => key)
      .window(tumbling(100));
    collect(windows.process('w', (records) => records.length));
    const run = testJob(app);
    for (let time = 0; time < 25; time++) await run.push('in', [{ key: 'k', time, text: KB }]);
    await run.end();
    expect(run.output('out')).toMatchObject([{ value: 20 }]);
    expect(run.deadLetters()).toMatchObject([20, 21, 22, 23, 24].map((time) => ({ value: { time, text: KB } })));
  });
});

describe('fan-out', () => {
  function spraying(spray: (ctx: Context, count: number) => void) {
    const sprayer = actor('sprayer', { handlers: { spray }, onTimer() {} });
    const app = job('spray', { actors: [sprayer, keeper], keyGroups: 1 });
    let count = 0;
    collect(app.outputOf(sprayer).filter(() => ++count < 0));
    const run = testJob(app);
    return { run, spray: (n: number) => run.call(sprayer, 'k').spray(n), count: () => count };
  }

  test('of an attempt may reach the limit, and an endless loop is stopped there', async () => {
    const { spray, count } = spraying((ctx, n) => {
      for (let at = 0; at < n; at++) ctx.emit(at);
    });
    for (const n of [MAX_FAN_OUT + 1, Infinity]) await expect(spray(n)).rejects.toMatchObject({ code: 'fan-out' });
    expect(count()).toBe(0);
    await spray(MAX_FAN_OUT);
    expect(count()).toBe(MAX_FAN_OUT);
  });

  test.each<[string, (ctx: Context) => void]>([
    ['set', (ctx) => ctx.timers.set('t', { after: 1 })],
    ['cancel', (ctx) => ctx.timers.cancel('t')],
  ])('of timers.%s is stopped at the limit', async (_, change) => {
    let changes = 0;
    const { run, spray } = spraying((ctx, n) => {
      for (; changes < n; changes++) change(ctx);
    });
    await expect(spray(MAX_FAN_OUT + 1)).rejects.toMatchObject({ code: 'fan-out' });
    expect(changes).toBe(MAX_FAN_OUT);
    expect(run.storedFields).toBe(0);
  });

  test('of large messages is stopped by their size', async () => {
    const large = 'x'.repeat(1024 * 1024);
    let sent = 0;
    const { run, spray } = spraying((ctx) => {
      for (; ; sent++) ctx.send(keeper, sent).keep(large);
    });
    await expect(spray(0)).rejects.toThrow(`went past the limit of ${MAX_FAN_OUT_BYTES} bytes in one attempt`);
    expect(sent).toBe(Math.ceil(MAX_FAN_OUT_BYTES / (3 * large.length)));
    expect(run.storedFields).toBe(0);
  });

  test('of flatMap may reach the limit; a record with more becomes a dead letter', async () => {
    const app = job('spread', { keyGroups: 1 });
    let count = 0;
    const spread = untimed<number>(app).flatMap(function* (n) {
      for (let at = 0; at < n; at++) yield at;
    });
    collect(spread.filter(() => ++count < 0));
    const run = testJob(app);
    await run.push('in', [MAX_FAN_OUT + 1, MAX_FAN_OUT, Infinity]);
    expect(count).toBe(MAX_FAN_OUT);
    expect(run.deadLetters()).toMatchObject(
      [MAX_FAN_OUT + 1, Infinity].map((value) => ({ value, error: { code: 'fan-out' } })),
    );
  });
});
