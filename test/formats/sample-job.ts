import { setTimeout as sleep } from 'node:timers/promises';
import {
  actor,
  aggregating,
  average,
  count,
  countWindow,
  type Job,
  job,
  list,
  map,
  pattern,
  reducing,
  type Sink,
  type Source,
  session,
  sliding,
  sum,
  TerminalError,
  tumbling,
  typed,
  value,
} from 'keyloom';

// The fixtures were written by this job, and it must go on from them: change nothing here that it stores.

export interface Sale {
  n: number;
  shop: string;
  time: number;
}

export const SALES: Sale[] = Array.from({ length: 120 }, (_, n) => ({
  n,
  shop: ['north', 'süd', 'a:b#1'][n % 3]!,
  // Nothing fires during the first half. After it comes a pause, and one sale is late.
  time: n === 70 ? 1000 : 10_000 + n * 10 + (n < 60 ? 0 : 20_000),
}));
export const TOKENS = 4;
const FOR_EVER = '36500d';

/** Without a stack, which would name the machine's paths. */
const withoutStack = <E extends Error>(error: E): E => Object.assign(error, { stack: undefined });

/** A job with every kind of state. While it is `held`, it has work pending in every way. */
export class Sample {
  readonly output: string[] = [];
  /** How many sales the source gives. With all of them, it ends. */
  limit = SALES.length;
  isHeld = false;
  isSinkStalled = false;
  readonly till = tillOf(this);

  job(keyGroups = 6): Job {
    const app = job('sample', {
      actors: [this.till],
      keyGroups,
      idempotencyTtl: FOR_EVER,
      checkpoint: { every: '1h' },
    });
    const sales = app.source('sales', this.source(), { eventTime: { of: (sale) => sale.time, unit: 'ms' } });
    const byShop = sales.keyBy((sale) => sale.shop);
    const rules = sales
      .filter(({ n }) => n % 25 === 0)
      .broadcast({ state: { seen: list<number>() }, onRecord: (ctx, { n }) => ctx.state.seen.add(n) });
    const results = {
      tumbling: byShop.window(tumbling('10s')).aggregate('tumbling', count()),
      sliding: byShop.window(sliding('10s', '5s')).aggregate(
        'sliding',
        sum(({ n }) => n),
      ),
      session: byShop.window(session('2s')).aggregate(
        'session',
        average(({ n }) => n),
      ),
      counted: byShop.window(countWindow(35)).aggregate(
        'counted',
        sum(({ n }) => n),
      ),
      joined: byShop.intervalJoin(
        'joined',
        sales.filter(({ n }) => n === 61).keyBy((sale) => sale.shop),
        { lower: '20s', upper: '20100ms' },
        (left, right) => [left.n, right.n],
      ),
      matched: byShop.match(
        'matched',
        pattern<Sale>()
          .begin('early', ({ n }) => n === 5)
          .followedBy('later', ({ n }) => n === 80),
      ),
      distinct: sales
        .keyBy(({ n }) => n % 50)
        .deduplicate('distinct', { ttl: FOR_EVER })
        .filter(({ n }) => n >= 50),
      ruled: byShop.process('ruled', {
        broadcast: rules,
        emits: typed<unknown>(),
        onRecord(ctx, { n }) {
          if (n === 7) throw withoutStack(new TerminalError('Refused.'));
          if (n === 8) ctx.timers.set('later', { eventTime: 25_000 });
          if (n === 77) ctx.emit(ctx.broadcast.seen.values().slice(0, 3));
        },
        onTimer: (ctx, { time }) => ctx.emit(time),
      }),
      called: sales
        .filter(({ n }) => n % 20 === 0)
        .mapAsync('called', async ({ n }) => this.unlessHeld(n, n === 0), this.patiently),
      till: app.outputOf(this.till),
    };
    for (const [id, stream] of Object.entries(results)) stream.sink(`${id}-out`, this.sink());
    return app;
  }

  readonly patiently = { retry: { attempts: 1_000_000, delay: '100ms', backoff: 'fixed' } } as const;

  unlessHeld<T>(result: T, waits = true): T {
    if (this.isHeld && waits) throw withoutStack(new Error('Held.'));
    return result;
  }

  private source(): Source<Sale, number> {
    return {
      bounded: true,
      splits: async () => ['only'],
      open: async (_, from = 0) => {
        let position = from;
        return {
          read: async () => {
            if (position === SALES.length) return undefined;
            await sleep(10);
            const records = SALES.slice(position, this.limit);
            position += records.length;
            return { records, position, caughtUp: true };
          },
          close: async () => {},
        };
      },
    };
  }

  private sink(): Sink<unknown> {
    return {
      open: async ({ id, signal }) => ({
        write: async ({ chunks }) => {
          while (this.isSinkStalled) await sleep(20, undefined, { signal });
          for await (const { records } of chunks)
            this.output.push(...records.map((it) => `${id} ${JSON.stringify(it)}`));
        },
        close: async () => {},
      }),
    };
  }
}

export const KEPT = {
  big: 2n ** 70n,
  date: new Date(86_400_000),
  bytes: Buffer.from([0, 255]),
  set: new Set(['a']),
  map: new Map([[1, { nested: [null, undefined, Number.NaN] }]]),
};

function tillOf(sample: Sample) {
  const till = actor('till', {
    state: {
      kept: value<unknown>(undefined, { ttl: FOR_EVER }),
      cents: value(0, { version: 2, migrate: (euros: number) => euros * 100 }),
      amounts: list<number>(),
      byName: map<string, number>(),
      highest: reducing<number>(Math.max),
      mean: aggregating(average()),
    },
    emits: typed<string>(),
    retry: { attempts: 1_000_000, delay: '100ms', backoff: 'fixed' },
    handlers: {
      take({ state }, amount: number) {
        state.kept.set(KEPT);
        state.cents.update((cents) => cents + amount);
        state.amounts.add(amount);
        state.byName.set(`item ${amount}`, amount);
        state.highest.add(amount);
        state.mean.add(amount);
        return state.cents.get();
      },
      wait: (ctx, text: string) => ctx.emit(sample.unlessHeld(text)),
      ring: (ctx) => ctx.timers.set('bell', { every: '100ms' }),
      pass(ctx, { token, hops }: { token: number; hops: number }) {
        if (sample.isHeld) ctx.send(till, `stop ${(token + hops) % 10}`).pass({ token, hops: hops + 1 });
        else ctx.emit(`token ${token}`);
      },
    },
    onTimer(ctx, { name }) {
      if (sample.isHeld) return;
      ctx.timers.cancel(name);
      ctx.emit(name);
    },
  });
  return till;
}
