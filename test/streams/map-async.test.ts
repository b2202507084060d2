import { setImmediate as nextTick } from 'node:timers/promises';
import { type AsyncCall, job, type MapAsyncOptions, TerminalError, typed } from 'keyloom';
import { type TestJobOptions, testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { at, collect, type Event, Gates, timed, untimed } from './parts.js';

/** The sink 'behind' gets the results that the watermark had passed when they reached the next keyed step. */
function enriching(
  transform: (record: Event, call: AsyncCall) => unknown,
  options: MapAsyncOptions,
  testOptions: TestJobOptions = { patience: 0 },
) {
  const app = job('async', { keyGroups: 8 });
  const results = timed(app).mapAsync('look-up', transform, options);
  collect(results);
  const behind = results
    .keyBy(() => 'all')
    .process('next', {
      emits: typed<unknown>(),
      onRecord(ctx, result) {
        if (ctx.eventTime! <= ctx.watermark) ctx.emit(result);
        ctx.timers.set('passed', { eventTime: 1_000_000 });
      },
      onTimer: (ctx) => ctx.emit('watermark passed'),
    });
  collect(behind, 'behind');
  return testJob(app, testOptions);
}

const events = (count: number): Event[] => Array.from({ length: count }, (_, n) => at(`r${n}`, n));
const keysOf = (records: Event[]): string[] => records.map(({ key }) => key);

test.for([
  [true, ['r0', 'r1', 'r2']],
  [false, ['r2', 'r0', 'r1']],
] as const)('with ordered: %s, results come as %j and keep their event time', async ([ordered, expected]) => {
  const gates = new Gates<string>();
  const run = enriching(({ key }) => gates.wait(key), { ordered });
  await run.push('in', events(3));
  for (const key of ['r2', 'r0', 'r1']) {
    gates.open(key, key);
    await run.settle();
  }
  expect(run.timedOutput('out')).toEqual(expected.map((key) => ({ record: key, time: Number(key[1]) })));
});

describe.for([true, false])('ordered: %s', (ordered) => {
  test('no more calls are pending than the concurrency allows', async () => {
    const gates = new Gates<string>();
    const run = enriching(({ key }) => gates.wait(key), { ordered, concurrency: 3 });
    await run.push('in', events(10));
    for (let left = 10; left > 0; left--) {
      expect(gates.pending.size).toBe(Math.min(3, left));
      const [key] = gates.pending.keys();
      gates.open(key!, key!);
      await run.settle();
    }
    expect(run.output('out').sort()).toEqual(keysOf(events(10)));
  });

  test('the watermark waits for a pending call, also across a restart', async () => {
    const gates = new Gates<string>();
    const run = enriching(({ key }) => (key === 'r1' ? gates.wait(key) : key), { ordered });
    await run.push('in', events(3));
    await run.advanceWatermark('in', 1_000_000);
    await run.restart();
    expect(run.output('behind')).toEqual([]);
    gates.open('r1', 'r1');
    await run.settle();
    expect(run.output('out')).toHaveLength(3);
    expect(run.output('behind')).toEqual(['watermark passed']);
  });

  test('a call that times out is aborted, and tried again with the same message id', async () => {
    const calls: AsyncCall[] = [];
    const ids: string[] = [];
    const transform = (record: Event, call: AsyncCall): unknown => {
      calls.push({ ...call });
      ids.push(call.messageId);
      record.key += '!';
      return call.attempt === 1 ? new Promise(() => {}) : record.key;
    };
    const run = enriching(transform, { ordered, timeout: '2s', retry: { delay: '1s' } });
    await run.push('in', events(1));
    await run.advanceTime(2999);
    expect(calls.map(({ signal }) => signal.aborted)).toEqual([true]);
    await run.advanceTime(1);
    expect(run.output('out')).toEqual(['r0!']);
    expect(ids).toEqual([ids[0], ids[0]]);
  });

  test("a record that keeps failing is a dead letter in the user's terms, and blocks no other", async () => {
    const transform = async ({ key }: Event): Promise<unknown> => {
      if (key === 'r0') throw new Error('Down.');
      if (key === 'r2') throw new TerminalError('Unknown.');
      return key === 'r3' ? () => {} : key;
    };
    const run = enriching(transform, { ordered, retry: { attempts: 3 } });
    await run.push('in', events(5));
    await run.end();
    expect(run.output('out').sort()).toEqual(['r1', 'r4']);
    const letters = run.deadLetters().sort((a, b) => a.time! - b.time!);
    expect(letters).toMatchObject([
      { operator: 'look-up', value: at('r0', 0), attempts: 3, error: { message: 'Down.' } },
      { operator: 'look-up', value: at('r2', 2), attempts: 1, error: { message: 'Unknown.' } },
      { operator: 'look-up', value: at('r3', 3), error: { message: expect.stringContaining('function') } },
    ]);
    expect(letters.filter((letter) => 'key' in letter)).toEqual([]);
  });

  test('each record gives one result through crashes', async () => {
    const transform = async ({ key, time }: Event): Promise<string> => {
      for (let ticks = time % 4; ticks > 0; ticks--) await nextTick();
      return key;
    };
    for (let crashSeed = 0; crashSeed < 4; crashSeed++) {
      const run = enriching(transform, { ordered, concurrency: 8 }, { crashSeed });
      await run.push('in', events(40));
      await run.end();
      const [output, expected] = [run.output('out'), keysOf(events(40))];
      expect(ordered ? output : output.sort()).toEqual(ordered ? expected : expected.sort());
      expect(run.output('behind')).toEqual(['watermark passed']);
      // What remains of an ordered step is the two counters of its one split.
      expect(run.storedFields).toBe(ordered ? 2 : 0);
    }
  });

  test('equal records, and records made from the same one, are separate calls', async () => {
    const gates = new Gates<undefined>();
    const app = job('async');
    const tripled = untimed<number>(app).flatMap((n) => [n, n, n]);
    collect(tripled.mapAsync('look-up', (_, { messageId }) => gates.wait(messageId), { ordered }));
    const run = testJob(app, { patience: 0 });
    await run.push('in', [1, 1]);
    expect(gates.pending.size).toBe(6);
    for (const id of [...gates.pending.keys()]) gates.open(id, undefined);
    await run.settle();
    expect(run.output('out')).toEqual(Array(6).fill(undefined));
  });
});

test('a slow call holds back only the results of its own split', async () => {
  const options = { patience: 0, splits: { in: ['one', 'two'] } };
  const run = enriching(({ key }) => (key === 'slow' ? new Promise(() => {}) : key), {}, options);
  await run.push('in', [at('slow', 1), at('behind it', 2)], { split: 'one' });
  await run.push('in', [at('elsewhere', 3)], { split: 'two' });
  expect(run.output('out')).toEqual(['elsewhere']);
});

test.for([undefined, 1, 2])(
  'thousands of results behind a slow call come in order and on time (seed %s)',
  async (crashSeed) => {
    const transform = ({ key }: Event, { attempt }: AsyncCall): string => {
      if (key === 'r0' && attempt === 1) throw new Error('Not yet.');
      return key;
    };
    const run = enriching(transform, {}, { crashSeed });
    await run.push('in', events(2500));
    await run.advanceWatermark('in', 1_000_000);
    expect(run.output('out')).toEqual([]);
    await run.advanceTime('1s');
    expect(run.output('out')).toEqual(keysOf(events(2500)));
    expect(run.output('behind')).toEqual(['watermark passed']);
    expect(run.storedFields).toBe(2);
  },
);
