import { actor, type Context, job, list, map, TerminalError, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { messageOf, reportOf, show } from '../../src/base/describe.js';
import { toJsonText } from '../../src/base/encoding/json-text.js';
import { Copier } from '../../src/base/encoding/storable.js';
import { isSetupError, isTerminal } from '../../src/base/errors.js';
import { describeFailure } from '../../src/cli/exit.js';
import { collect, untimed } from '../streams/parts.js';
import { doubled, hugeSparseArray, revokedProxy } from '../support/values.js';

const fail = (): never => {
  throw revokedProxy();
};
const hostileProxy = (target: object): object => new Proxy(target, new Proxy({}, { get: () => fail }));
const withFailing = <T extends object>(object: T, ...names: PropertyKey[]): T =>
  names.reduce((each, name) => Object.defineProperty(each, name, { get: fail, enumerable: true }), object);
const wide = (part: unknown): object => Object.fromEntries(Array.from({ length: 2000 }, (_, n) => [`f${n}`, part]));

/** Small in memory, and without practical end when written out. */
const HUGE: Record<string, () => unknown> = {
  'a sparse array': hugeSparseArray,
  'shared arrays': () => doubled(60),
  'shared objects': () => wide(wide(wide(wide(1)))),
  'shared Maps': () => Array.from({ length: 40 }).reduce((inner) => new Map([[inner, inner]]), 0),
  'shared text': () => new Array(100_000).fill('€'.repeat(100_000)),
  'shared bytes': () => new Array(100_000).fill(Buffer.alloc(100_000)),
};

const UNREADABLE: Record<string, () => unknown> = {
  'a revoked Proxy': revokedProxy,
  'a Proxy whose traps throw': () => hostileProxy(new Error('hidden')),
  'an heir of a revoked Proxy': () => Object.create(revokedProxy()),
  'an object whose getters throw': () => withFailing({}, 'then', 'code', 'name', Symbol.toStringTag),
  'an error whose getters throw': () => withFailing(new Error(), 'stack', 'message', 'name', 'code', 'cause'),
};

const ODD: Record<string, () => unknown> = {
  undefined: () => undefined,
  'a symbol': () => Symbol('odd'),
  'an object without a prototype': () => Object.create(null),
  'an error with huge parts': () => Object.assign(new Error(), { message: hugeSparseArray(), name: doubled(60) }),
  'an error that contains itself': () => {
    const error = new AggregateError([]);
    return Object.assign(error, { errors: [error, error], cause: error });
  },
  'endless causes': function endless(): Error {
    return Object.defineProperty(new Error('again'), 'cause', { get: endless });
  },
};

const state = { held: value<unknown>(), items: list<unknown>(), byKey: map<number, unknown>(), runs: value(0) };
type Ctx = Context<typeof state>;

/** Runs the handler for a call, and checks that it fails, leaves no trace and harms no later call. */
async function failureOf(handler: (ctx: Ctx) => unknown): Promise<Error & { code?: string }> {
  const subject = actor('subject', {
    state,
    retry: { attempts: 1 },
    handlers: {
      run(ctx): unknown {
        ctx.state.runs.set(100);
        return handler(ctx);
      },
      count: (ctx) => ctx.state.runs.update((runs) => runs + 1),
    },
  });
  const app = job('hostile', { actors: [subject] });
  collect(app.outputOf(subject), 'out');
  const run = testJob(app);
  const error = await run
    .call(subject, 'k')
    .run()
    .then(
      () => expect.unreachable(),
      (thrown) => thrown,
    );
  expect(await run.call(subject, 'k').count()).toBe(1);
  return error;
}

const USES: Record<string, (ctx: Ctx, made: unknown) => unknown> = {
  state: (ctx, made) => ctx.state.held.set(made),
  output: (ctx, made) => ctx.emit(made),
  reply: (_ctx, made) => made,
};

describe.each(Object.entries(HUGE))('%s', (_name, make) => {
  test.each(Object.entries(USES))('is too large as %s', async (_use, use) => {
    expect(await failureOf((ctx) => use(ctx, make()))).toMatchObject({ code: 'too-large' });
  });
});

test.each(['a sparse array', 'shared arrays', 'shared objects', 'shared text'])('%s is not written as JSON', (name) => {
  expect(() => toJsonText(HUGE[name]!())).toThrow('too large to be written as JSON');
});

test('nor is such a value beside one that JSON cannot hold', () => {
  expect(() => toJsonText([1n, hugeSparseArray()])).toThrow('too large to be written as JSON');
  expect(() => toJsonText([1n, HUGE['shared text']!()])).toThrow('too large to be written as JSON');
});

test('shared references that fit are stored as separate copies, and a large cycle is still called one', () => {
  const shared = { text: 'x'.repeat(1_000_000) };
  const copy = new Copier().copy([shared, shared, shared], 'It');
  expect(copy).toEqual([shared, shared, shared]);
  expect(copy[0]).not.toBe(copy[1]);
  const cycle: Record<string, unknown> = { text: 'x'.repeat(100_000) };
  cycle.self = cycle;
  expect(() => new Copier().copy(cycle, 'It')).toThrow('value.self is a cycle');
});

test.each<[string, (ctx: Ctx, at: number, item: unknown) => void]>([
  ['list', (ctx, _at, item) => ctx.state.items.add(item)],
  ['map', (ctx, at, item) => ctx.state.byKey.set(at, item)],
])('one large value that is added to a %s again and again is refused before it is copied', async (_kind, add) => {
  const item = new Array(100_000).fill(1);
  const error = await failureOf((ctx) => {
    for (let at = 0; at < 20_000; at++) add(ctx, at, item);
  });
  expect(error).toMatchObject({ code: 'state-too-large' });
});

describe.each(Object.entries(UNREADABLE))('%s', (_name, make) => {
  test.each(Object.entries(USES))('fails the attempt as %s', async (_use, use) => {
    expect(await failureOf((ctx) => use(ctx, make()))).toBeInstanceOf(Error);
  });
});

describe.each(Object.entries({ ...HUGE, ...UNREADABLE, ...ODD }))('%s', (_name, make) => {
  const throwing = (): never => {
    throw make();
  };

  test('is described briefly', () => {
    const thrown = make();
    expect(show(thrown).length).toBeLessThanOrEqual(161);
    expect(messageOf(thrown).length).toBeLessThanOrEqual(161);
    expect(JSON.stringify(reportOf(thrown)).length).toBeLessThan(20_000);
    expect(describeFailure(thrown).length).toBeLessThan(2_000_000);
    expect([isTerminal(thrown), isSetupError(thrown)]).toEqual([false, false]);
  });

  test('can be thrown by a handler, at once or later', async () => {
    expect(await failureOf(throwing)).toBeInstanceOf(Error);
    expect(await failureOf(async () => throwing())).toBeInstanceOf(Error);
  });

  test('is a dead letter when a step throws it or makes a record of it, and other records pass', async () => {
    const app = job('hostile');
    const numbers = untimed<number>(app, 'in');
    collect(
      numbers.map((n) => (n === 1 ? throwing() : n === 2 ? { part: make(), unstorable: throwing } : n)),
      'out',
    );
    const run = testJob(app);
    await run.push('in', [1, 2, 3]);
    expect(run.output('out')).toEqual([3]);
    expect(run.deadLetters()).toHaveLength(2);
  });
});

test('a refusal behind a Proxy stays a refusal', async () => {
  const error = await failureOf(() => {
    throw new Proxy(new TerminalError('No.', { code: 'no' }), {});
  });
  expect(error).toMatchObject({ name: 'TerminalError', message: 'No.', code: 'no' });
});
