import { setTimeout as sleep } from 'node:timers/promises';
import { actor, type Context, job, list, TerminalError, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { deferred } from '../../src/base/async/deferred.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const never = () => new Promise<never>(() => {});

describe('on Redis', () => {
  test.each(['sync', 'async'])(
    'good, poison, good in one turn (%s): count 2, one dead letter, no partial write',
    async (kind) => {
      const work = (ctx: Context<typeof state>, order: { poison: boolean }) => {
        ctx.state.count.update((count) => count + 1);
        ctx.state.log.get().push(order.poison);
        ctx.emit(order.poison);
        if (!order.poison) return;
        ctx.timers.set('never', { after: 0 });
        ctx.send(counter, 'other').take({ poison: false });
        order.poison = false;
        throw new RangeError('poisoned');
      };
      const state = { count: value(0), log: value<boolean[]>([]) };
      const counter = actor('counter', {
        state,
        retry: { attempts: 3, delay: 1 },
        handlers: {
          take: (ctx, order: { poison: boolean }): unknown =>
            kind === 'sync' ? work(ctx, order) : sleep(1).then(() => work(ctx, order)),
        },
        onTimer: (ctx) => ctx.emit('timer'),
      });
      const app = job('poison', { actors: [counter], keyGroups: 2 });
      const out = arraySink();
      app
        .source('in', arraySource({ all: [false, true, false].map((poison) => ({ poison })) }))
        .keyBy(() => 'k')
        .sendTo(counter, 'take');
      app.outputOf(counter).sink('out', out);
      const s = await stage();
      expect(await (await s.start(app)).finished).toMatchObject({ deadLetters: 1 });
      const client = await s.connect(app);
      expect(await client.state(counter, 'k')).toEqual({ count: 2, log: [false, false] });
      expect((await client.state(counter, 'other')).count).toBe(0);
      expect(out.records).toEqual([false, false]);
      expect(await client.deadLetters()).toMatchObject([
        {
          operator: 'counter',
          key: 'k',
          handler: 'take',
          value: { poison: true },
          attempts: 3,
          error: { name: 'RangeError', message: 'poisoned', stack: expect.stringContaining('handlers.test.ts') },
        },
      ]);
    },
  );

  test("a handler that never resolves times out, its signal aborts, and the key's later messages run", async () => {
    const contexts: Context<typeof state>[] = [];
    const state = { n: value(0) };
    const subject = actor('subject', {
      state,
      timeout: 50,
      retry: { attempts: 2, delay: 1 },
      handlers: {
        hang(ctx) {
          contexts.push(ctx);
          ctx.state.n.set(100);
          return never();
        },
        add: (ctx) => ctx.state.n.update((n) => n + 1),
      },
    });
    const s = await stage();
    const app = job('hang', { actors: [subject], keyGroups: 1 });
    await s.start(app);
    const client = await s.connect(app);
    const hung = client
      .call(subject, 'k')
      .hang()
      .catch((error) => error);
    expect(await client.call(subject, 'k').add()).toBe(1);
    expect(await hung).toMatchObject({ name: 'TimeoutError', message: 'The handler did not finish within 50 ms.' });
    expect(contexts.map((ctx) => ctx.signal.aborted)).toEqual([true, true]);
    expect(() => contexts[0]!.state.n.set(5)).toThrow('was used after its handler had returned or timed out');
  });

  test('a slow key and a retrying key hold up no other key of their group, and keep their order over a restart', async () => {
    const release = deferred<void>();
    let healthy = false;
    const subject = actor('subject', {
      state: { seen: list<number>() },
      retry: { attempts: Infinity, delay: 20, backoff: 'fixed' },
      handlers: {
        async take(ctx, n: number) {
          if (ctx.key === 'slow') await release.promise;
          if (ctx.key === 'failing' && !healthy) throw new Error('not yet');
          ctx.state.seen.add(n);
        },
      },
    });
    const s = await stage();
    const app = job('stash', { actors: [subject], keyGroups: 1 });
    const first = await s.start(app);
    const client = await s.connect(app);
    const numbers = Array.from({ length: 200 }, (_, n) => n);
    await Promise.all(
      numbers.flatMap((n) => ['slow', 'failing', 'quick'].map((key) => client.send(subject, key).take(n))),
    );
    await until(async () => (await client.state(subject, 'quick')).seen.length === 200, 'the quick key');
    expect(await client.state(subject, 'slow')).toEqual({ seen: [] });

    await first.stop({ timeout: '2s' });
    await s.start(app);
    healthy = true;
    release.resolve();
    for (const key of ['slow', 'failing']) {
      await client.call(subject, key).take(200);
      expect((await client.state(subject, key)).seen).toEqual([...numbers, 200]);
    }
    await until(
      async () => (await s.redis.client().hget('keyloom:{stash:0}:job', 'backlog')) === '0',
      'an empty backlog',
    );
  });

  test('async handlers run side by side up to their concurrency, and one at a time for a key', async () => {
    const running = new Set<string>();
    let most = 0;
    const app = job('crowd', { keyGroups: 4 });
    const out = arraySink<number>();
    app
      .source('in', arraySource({ all: Array.from({ length: 400 }, (_, n) => n) }))
      .keyBy((n) => n % 20)
      .process('work', {
        concurrency: 7,
        async onRecord(ctx, n) {
          if (running.has(ctx.key)) throw new TerminalError('overlap');
          most = Math.max(most, running.add(ctx.key).size);
          await sleep(2);
          running.delete(ctx.key);
          ctx.emit(n);
        },
      })
      .sink('out', out as never);
    expect(await (await (await stage()).start(app)).finished).toMatchObject({ deadLetters: 0 });
    expect(most).toBe(7);
    expect(out.records.toSorted((a, b) => (a % 20) - (b % 20))).toEqual(
      Array.from({ length: 400 }, (_, n) => Math.floor(n / 20) + 20 * (n % 20)),
    );
  });
});

describe('retries', () => {
  const attemptTimes = async (retry: object) => {
    const times: [number, number, string][] = [];
    const subject = actor('subject', {
      retry,
      handlers: {
        fail(ctx) {
          times.push([ctx.attempt, ctx.now, ctx.messageId]);
          throw new Error('no');
        },
      },
    });
    await expect(testJob(subject).call(subject, 'k').fail()).rejects.toThrow('no');
    expect(new Set(times.map(([, , id]) => id)).size).toBe(1);
    expect(times.map(([attempt]) => attempt)).toEqual(times.map((_, at) => at + 1));
    return times.map(([, now]) => now);
  };

  test('double their delay up to the limit', async () => {
    expect(await attemptTimes({ attempts: 5, delay: '1s', maxDelay: '3s' })).toEqual([0, 1000, 3000, 6000, 9000]);
  });

  test('keep a fixed delay', async () => {
    expect(await attemptTimes({ attempts: 3, delay: '1m', backoff: 'fixed' })).toEqual([0, 60_000, 120_000]);
  });

  test('take jitter off the delay', () => {
    const { policy } = actor('subject', { retry: { delay: 1000, jitter: 0.5 }, handlers: {} }).operator;
    expect([0, 0.5, 1].map((random) => policy.delayMs(1, random))).toEqual([1000, 750, 500]);
  });
});

describe('bad input', () => {
  class Money {}
  const subject = actor('subject', {
    state: { held: value<unknown>() },
    inputs: { order: z.object({ amount: z.coerce.number().positive() }) },
    handlers: {
      order: (_, order: { amount: number }) => order.amount,
      refuse() {
        throw new TerminalError('Not enough money.', { code: 'funds' });
      },
      store: (ctx) => ctx.state.held.set({ price: new Money() }),
      emit: (ctx) => ctx.emit({ next: () => {} }),
      reply: () => new Money(),
      badKey: (ctx): void => ctx.send(subject, Number.NaN).refuse(),
      badHandler: (ctx): void => (ctx.send(subject, 'k') as never as { nope(): void }).nope(),
      badActor: (ctx) => void ctx.send(actor('stranger', { handlers: {} }), 'k'),
      tooLarge: (ctx): void => ctx.send(subject, 'k').order('x'.repeat(5_000_000) as never),
      badTimer: (ctx) => ctx.timers.set('t', { after: 'soon' }),
    },
  });

  test('a schema gives the handler its output, and names what is wrong', async () => {
    const t = testJob(subject);
    expect(await t.call(subject, 'k').order({ amount: '5' as never })).toBe(5);
    await expect(t.call(subject, 'k').order({ amount: -1 })).rejects.toThrow(
      /handler 'order' of the actor 'subject' is not valid: amount: /,
    );
  });

  test('a terminal error reaches a caller without retries or a dead letter, and is a dead letter without a caller', async () => {
    const t = testJob(subject);
    const error = await t
      .call(subject, 'k')
      .refuse()
      .catch((thrown) => thrown);
    expect([error instanceof TerminalError, error.code, t.now, t.deadLetters()]).toEqual([true, 'funds', 0, []]);
    await t.send(subject, 'k').refuse();
    expect(t.deadLetters()).toMatchObject([{ attempts: 1, error: { code: 'funds' } }]);
  });

  test.each([
    ['store', "The state 'held' cannot be stored: value.price is an instance of Money."],
    ['emit', 'The emitted record cannot be stored: value.next is a function.'],
    ['reply', 'The reply cannot be stored: it is an instance of Money.'],
    ['badKey', 'The key is NaN, but a key must be text, a finite number or a bigint.'],
    ['badHandler', "The actor 'subject' has no handler 'nope'; its handlers are order, refuse"],
    ['badActor', "has no actor 'stranger'"],
    ['tooLarge', "The message to 'order' cannot be stored: it takes 5000005 bytes, over the limit of 4194304."],
    ['badTimer', "The timer 't' cannot be set. Its after is 'soon', which is not a duration"],
  ] as const)('%s fails at once, and names the cause', async (handler, message) => {
    const t = testJob(subject);
    await expect(t.call(subject, 'k')[handler]()).rejects.toThrow(message);
    expect([t.now, t.storedFields]).toEqual([0, 0]);
  });
});

test('every message has an id of its own', async () => {
  const ids: string[] = [];
  const node = actor('node', {
    handlers: {
      spread(ctx, depth: number): void {
        ids.push(ctx.messageId);
        if (depth > 0) for (const key of ['a', 'a', 'b']) ctx.send(node, key).spread(depth - 1);
      },
    },
  });
  const app = job('ids', { actors: [node], keyGroups: 2 });
  app
    .source('in', arraySource<number>({}))
    .flatMap((depth) => [depth, depth])
    .keyBy(() => 'a')
    .sendTo(node, 'spread');
  await testJob(app).push('in', [4, 4]);
  expect([ids.length, new Set(ids).size]).toEqual([4 * 121, 4 * 121]);
});
