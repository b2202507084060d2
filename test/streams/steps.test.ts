import { job, list, SetupError, type Stream, sideOutput, typed, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { at, byKey, collect, timed, untimed } from './parts.js';

interface Sale {
  key: string;
  amount: number;
}

const sale = (key: string, amount: number): Sale => ({ key, amount });

describe('stateless steps', () => {
  test('map, filter and flatMap keep order and event time', async () => {
    const app = job('steps');
    collect(
      timed(app)
        .filter(({ key }) => key !== 'skip')
        .flatMap(({ key }) => key.split(' '))
        .map((word) => word.toUpperCase()),
    );
    const run = testJob(app);
    await run.push('in', [at('a b', 7), at('skip', 8), at('c', 3)]);
    expect(run.timedOutput('out')).toEqual([
      { record: 'A', time: 7 },
      { record: 'B', time: 7 },
      { record: 'C', time: 3 },
    ]);
  });

  test('a branch sees neither the changes nor the failures of another', async () => {
    const app = job('steps');
    const sales = untimed<Sale>(app);
    const doubled = sales.map((record) => {
      record.amount *= 2;
      if (record.key === 'bad') throw new Error('No good.');
      return record;
    });
    collect(doubled, 'doubled');
    collect(
      sales.filter((record) => Object.assign(record, { amount: 0 }).key === 'a'),
      'zeroed',
    );
    collect(sales);
    const run = testJob(app);
    await run.push('in', [sale('a', 1), sale('bad', 2)]);
    expect(run.output('doubled')).toEqual([sale('a', 2)]);
    expect(run.output('out')).toEqual([sale('a', 1), sale('bad', 2)]);
    expect(run.deadLetters()).toMatchObject([{ operator: 'in', place: expect.stringContaining('in map()') }]);
  });

  test('union has every record of every stream, and a stream joined to itself has each twice', async () => {
    const app = job('steps');
    const numbers = untimed<number>(app, 'numbers');
    collect(numbers.union(untimed<string>(app, 'words'), numbers));
    const run = testJob(app);
    await run.push('numbers', [1, 2]);
    await run.push('words', ['three']);
    expect(run.output('out')).toEqual([1, 1, 2, 2, 'three']);
  });
});

describe('reduce', () => {
  function totals(options = {}) {
    const app = job('steps');
    const add = (total: Sale, { amount }: Sale): Sale => {
      total.amount += amount;
      if (amount < 0) throw new Error('Negative.');
      return total;
    };
    collect(untimed<Sale>(app).keyBy(byKey).reduce('total', add, options));
    return testJob(app);
  }

  test('emits the result so far for each record, also across a restart', async () => {
    const run = totals();
    await run.push('in', [sale('a', 1), sale('a', 2)]);
    await run.restart();
    await run.push('in', [sale('b', 10)]);
    await run.push('in', [sale('a', 4)]);
    expect(run.output('out')).toEqual([sale('a', 1), sale('a', 3), sale('b', 10), sale('a', 7)]);
  });

  test('a function that throws after changing the result leaves it as it was', async () => {
    const run = totals();
    await run.push('in', [sale('a', 1), sale('a', -5), sale('a', 2)]);
    expect(run.output('out')).toEqual([sale('a', 1), sale('a', 3)]);
    expect(run.deadLetters()).toMatchObject([{ operator: 'total', key: 'a', value: sale('a', -5) }]);
  });

  test('a key starts again after its ttl, and its state is freed', async () => {
    const run = totals({ ttl: '1m' });
    await run.push('in', [sale('a', 1)]);
    await run.advanceTime('1m');
    expect(run.storedFields).toBe(0);
    await run.push('in', [sale('a', 2)]);
    expect(run.output('out')).toEqual([sale('a', 1), sale('a', 2)]);
  });
});

describe('deduplicate', () => {
  /** Sends one key at each of these times, and gives the times of those that pass. */
  async function passing(times: number[], options: object): Promise<unknown[]> {
    const app = job('steps');
    collect(
      untimed<number>(app)
        .keyBy(() => 'key')
        .deduplicate('once', options),
    );
    const run = testJob(app, { crashSeed: 1 });
    for (const time of times) {
      await run.advanceTime(time - run.now);
      await run.push('in', [time]);
    }
    await run.advanceTime('1h');
    expect(run.storedFields > 0).toBe(!('ttl' in options));
    return run.output('out');
  }

  test('keeps the first record of each key', async () => {
    const app = job('steps');
    collect(untimed<Sale>(app).keyBy(byKey).deduplicate('once'));
    const run = testJob(app);
    await run.push('in', [sale('a', 1), sale('b', 2), sale('a', 3), sale('b', 4)]);
    expect(run.output<Sale>('out').sort((x, y) => x.amount - y.amount)).toEqual([sale('a', 1), sale('b', 2)]);
  });

  test('remembers for ever without a ttl', async () => {
    expect(await passing([0, 1e10], {})).toEqual([0]);
  });

  test('counts the ttl from the record that passed', async () => {
    expect(await passing([0, 999, 1000, 1999, 2000], { ttl: '1s' })).toEqual([0, 1000, 2000]);
  });

  test('can count it from the latest repeat', async () => {
    expect(await passing([0, 999, 1998, 2998], { ttl: '1s', refreshOnRepeat: true })).toEqual([0, 2998]);
  });
});

describe('connect', () => {
  test('both handlers share the state and timers of a key, and can write to side outputs', async () => {
    const app = job('steps');
    const unpriced = sideOutput<Sale>('unpriced');
    const prices = untimed<{ product: string; price: number }>(app, 'prices').keyBy(({ product }) => product);
    const priced = untimed<Sale>(app, 'sales')
      .keyBy(byKey)
      .connect(prices)
      .process('price', {
        state: { price: value<number>(), waiting: list<Sale>() },
        emits: typed<number>(),
        onLeft(ctx, record) {
          const price = ctx.state.price.get();
          if (price !== undefined) return ctx.emit(price * record.amount);
          ctx.state.waiting.add(record);
          ctx.timers.set('give-up', { after: '1m' });
        },
        onRight(ctx, { price }) {
          ctx.state.price.set(price);
          for (const { amount } of ctx.state.waiting.values()) ctx.emit(price * amount);
          ctx.state.waiting.clear();
          ctx.timers.cancel('give-up');
        },
        onTimer(ctx) {
          for (const record of ctx.state.waiting.values()) ctx.emitTo(unpriced, record);
        },
      });
    collect(priced);
    collect(priced.sideOutput(unpriced), 'unpriced');
    const run = testJob(app, { crashSeed: 3 });
    await run.push('sales', [sale('tea', 2), sale('jam', 1)]);
    await run.push('prices', [{ product: 'tea', price: 5 }]);
    await run.push('sales', [sale('tea', 3)]);
    await run.advanceTime('1m');
    expect(run.output('out')).toEqual([10, 15]);
    expect(run.output('unpriced')).toEqual([sale('jam', 1)]);
  });
});

describe('side outputs', () => {
  test('keep event time, leave nothing of a failed attempt, and need not be read', async () => {
    const app = job('steps');
    const [audit, unread] = [sideOutput<number>('audit'), sideOutput<number>('unread')];
    const step = timed(app)
      .keyBy(byKey)
      .process('split', {
        onRecord(ctx) {
          ctx.emitTo(audit, ctx.attempt);
          ctx.emitTo(unread, 0);
          if (ctx.attempt === 1) throw new Error('Not yet.');
        },
      });
    collect(step);
    collect(step.sideOutput(audit), 'audit');
    const run = testJob(app);
    await run.push('in', [at('a', 42)]);
    await run.end();
    expect(run.timedOutput('audit')).toEqual([{ record: 2, time: 42 }]);
    expect(run.output('out')).toEqual([]);
  });
});

describe('a wrong definition fails when the job is built', () => {
  const keyed = (app = job('steps'), id = 'in') => timed(app, id).keyBy(byKey);
  const onRecord = (): void => {};

  test.for<[string, () => unknown]>([
    ['reduce() takes a synchronous function', () => keyed().reduce('x', (async () => {}) as never)],
    ['filter() takes a synchronous function', () => timed(job('steps')).filter((async () => false).bind(null))],
    ["The ttl of the step 'x' is 0", () => keyed().deduplicate('x', { ttl: 0 })],
    ["The step 'x' has no option 'tll'", () => keyed().deduplicate('x', { tll: 1 } as never)],
    ["The id of a process step is 'x$order'", () => keyed().process('x$order', { onRecord })],
    ["uses the id 'in' for a source and again for an async step", () => timed(job('steps')).mapAsync('in', onRecord)],
    ["The concurrency of the step 'x' is 0", () => timed(job('steps')).mapAsync('x', onRecord, { concurrency: 0 })],
    ['connect() takes a stream that keyBy() has grouped', () => keyed().connect(timed(job('steps')) as never)],
    ["not with one of the job 'other'", () => timed(job('steps')).union(timed(job('other')))],
    [
      "not with one of the job 'other'",
      () =>
        keyed()
          .connect(keyed(job('other')))
          .process('x', { onLeft: onRecord, onRight: onRecord }),
    ],
    [
      "The onRight of the step 'x' is undefined",
      () => {
        const both = keyed();
        both.connect(both).process('x', { onLeft: onRecord } as never);
      },
    ],
  ])('%s', ([message, build]) => {
    expect(build).toThrow(message);
    expect(build).toThrow(SetupError);
  });
});

test('a record for which filter() gets a promise is a dead letter, and a rejection is not left unhandled', async () => {
  const app = job('promising');
  const check = async (n: number) => (n === 1 ? false : Promise.reject(new Error('unseen')));
  collect(untimed<number>(app).filter((n) => n === 3 || check(n)));
  const run = testJob(app);
  await run.push('in', [1, 2, 3]);
  expect(run.output('out')).toEqual([3]);
  const error = { name: 'TerminalError', message: expect.stringContaining('use mapAsync()') };
  expect(run.deadLetters()).toMatchObject([1, 2].map((value) => ({ value, error })));
});

const failing = (): never => Promise.reject(new Error('unseen')) as never;

test.each<[string, (numbers: Stream<number>) => Stream<unknown>]>([
  ['map', (numbers) => numbers.map(failing).filter(() => false)],
  ['flatMap', (numbers) => numbers.flatMap(failing)],
  ['keyBy', (numbers) => numbers.keyBy(failing).process('keyed', { onRecord: () => {} })],
  ['a field of a record', (numbers) => numbers.map(() => ({ late: failing() }))],
])('a promise from %s is a dead letter, and its rejection is not left unhandled', async (_, build) => {
  const app = job('promising');
  collect(build(untimed<number>(app)));
  const run = testJob(app);
  await run.push('in', [1]);
  expect(run.deadLetters()).toMatchObject([{ error: { message: expect.stringContaining('a promise') } }]);
});
