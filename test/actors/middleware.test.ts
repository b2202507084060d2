import { actor, count, job, type Middleware, TerminalError, tumbling, typed, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, it } from 'vitest';
import { NO_SINK, NO_SOURCE } from './unopened.js';

function around(...middleware: Middleware[]) {
  const runs: string[] = [];
  const till = actor('till', {
    state: { n: value(0) },
    retry: { attempts: 2 },
    timeout: '1s',
    handlers: {
      add(ctx, isFailing?: boolean) {
        runs.push('add');
        const n = ctx.state.n.update((before) => before + 1);
        if (isFailing) throw new Error('broken');
        return n;
      },
      async slowAdd(ctx, isFailing?: boolean) {
        await Promise.resolve();
        runs.push('slowAdd');
        const n = ctx.state.n.update((before) => before + 1);
        if (isFailing) throw new Error('broken');
        return n;
      },
      hang: () => new Promise<void>(() => {}),
      unstorable: () => Symbol('reply'),
    },
  });
  const test = testJob(job('shop', { actors: [till], middleware, keyGroups: 1 }), { patience: 5 });
  return {
    test,
    runs,
    call: test.call(till, 'k'),
    send: test.send(till, 'k'),
    n: async () => (await test.state(till, 'k')).n,
  };
}

const HANDLERS = ['add', 'slowAdd'] as const;

describe('middleware', () => {
  it('surrounds every attempt of actors and process steps, and no built-in step', async () => {
    const seen: unknown[] = [];
    const bell = actor('bell', {
      retry: { attempts: 2, delay: 1 },
      handlers: { arm: (ctx, every: number) => ctx.timers.set('ring', { every }) },
      onTimer() {
        throw new Error('cracked');
      },
      onFailure: (ctx) => ctx.timers.cancel('ring'),
    });
    const app = job('shop', {
      actors: [bell],
      services: { seen: typed<unknown[]>() },
      middleware: [
        (ctx, next, { job, operator, kind, handler, input, timer, repeats, failure }) => {
          const subject = input ?? timer?.name;
          ctx.services.seen.push([job, operator, kind, handler, subject, repeats, ctx.attempt, failure?.handler]);
          return next();
        },
      ],
    });
    const words = app.source<string, never>('in', NO_SOURCE, { eventTime: { of: () => 0 } }).keyBy((word) => word);
    words.window(tumbling('1s')).aggregate('counts', count()).sink('out', NO_SINK);
    words.process('check', {
      onRecord() {
        throw new TerminalError('no');
      },
      onFailure() {},
    });
    const test = testJob(app, { services: { seen } });
    await test.send(bell, 'k').arm(1000);
    await test.advanceTime('1m');
    await test.push('in', ['w']);
    await test.end();
    expect(seen).toEqual([
      ['shop', 'bell', 'message', 'arm', 1000, false, 1, undefined],
      ['shop', 'bell', 'timer', 'onTimer', 'ring', true, 1, undefined],
      ['shop', 'bell', 'timer', 'onTimer', 'ring', true, 2, undefined],
      ['shop', 'bell', 'failure', 'onFailure', 'ring', true, 1, undefined],
      ['shop', 'check', 'message', 'onRecord', 'w', false, 1, undefined],
      ['shop', 'check', 'failure', 'onFailure', 'w', false, 1, 'onRecord'],
    ]);
    expect(test.output('out')).toHaveLength(1);
  });

  it('nests in order, and keeps a synchronous handler synchronous', async () => {
    const order: unknown[] = [];
    const named =
      (name: string): Middleware =>
      (_ctx, next, { onEnd }) => {
        order.push(name);
        onEnd(() => order.push(`${name} ended`));
        queueMicrotask(() => order.push('microtask'));
        order.push(next());
      };
    expect(await around(named('a'), named('b')).call.add()).toBe(1);
    expect(order).toEqual(['a', 'b', 1, 1, 'b ended', 'a ended', 'microtask', 'microtask']);
  });

  it.for(HANDLERS)(
    'leaves the reply and the error of %s alone, whether it awaits, ignores or catches',
    async (name) => {
      const kinds: Middleware[] = [
        async (_ctx, next) => void (await next()),
        (_ctx, next) => void next(),
        async (_ctx, next) => {
          try {
            return await next();
          } catch {
            return 'saved';
          }
        },
      ];
      for (const middleware of kinds) {
        const { call, n } = around(middleware);
        expect(await call[name]()).toBe(1);
        await expect(call[name](true)).rejects.toThrow('broken');
        expect(await n()).toBe(1);
      }
    },
  );

  it.for(HANDLERS)('fails the attempt by throwing, once %s has ended', async (name) => {
    const { call, n, runs } = around((ctx, next) => {
      const result = next();
      if (ctx.attempt === 1) throw new Error('again');
      return result;
    });
    expect(await call[name]()).toBe(1);
    expect([await n(), runs]).toEqual([1, [name, name]]);
  });

  it.for(HANDLERS)('may not skip %s or run it twice', async (name) => {
    let late: (() => unknown) | undefined;
    const skipping = around(function forgetful(_ctx, next) {
      late = next;
    });
    await expect(skipping.call[name]()).rejects.toMatchObject({
      code: 'invalid-middleware',
      message: expect.stringContaining(
        `Middleware 1 ('forgetful') of the job 'shop', around '${name}' of 'till', ended without`,
      ),
    });
    await late!();
    expect(skipping.runs).toEqual([]);

    const repeating = around(async (_ctx, next) => {
      await next();
      await Promise.resolve()
        .then(next)
        .catch(() => {});
    });
    await expect(repeating.call[name]()).rejects.toThrow('called next() twice');
    expect([await repeating.n(), repeating.runs]).toEqual([0, [name]]);
  });

  it('counts towards the timeout, after which next() runs nothing', async () => {
    const waiting: (() => void)[] = [];
    const { call, runs, test } = around(async (_ctx, next) => {
      await new Promise<void>((resolve) => waiting.push(resolve));
      return next();
    });
    await expect(call.add()).rejects.toThrow('did not finish within');
    for (const resume of waiting) resume();
    await test.settle();
    expect([waiting.length, runs]).toEqual([2, []]);
  });

  it('hears once of every end, also where next() shows none, and a listener that throws is only logged', async () => {
    const ends: unknown[] = [];
    const { call, test } = around((_ctx, next, { onEnd }) => {
      onEnd((error) => {
        ends.push(error?.name);
        throw new Error('listener');
      });
      return next();
    });
    expect(await call.add()).toBe(1);
    await expect(call.hang()).rejects.toThrow();
    await expect(call.unstorable()).rejects.toThrow();
    expect(ends).toEqual([undefined, 'TimeoutError', 'TimeoutError', 'TerminalError']);
    expect(test.logs).toHaveLength(4);
  });

  it('must be a list of functions', () => {
    expect(() => job('shop', { middleware: (() => {}) as never })).toThrow('must be an array of functions');
    expect(() => job('shop', { middleware: [7 as never] })).toThrow("Middleware 1 of the job 'shop' is 7");
  });
});
