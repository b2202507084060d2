import fc from 'fast-check';
import { type JoinInterval, job } from 'keyloom';
import { type TestJobOptions, testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { type TimeEntry, TimeIndex } from '../../src/streams/steps/time-index.js';
import { at, byKey, collect, type Event, timed, untimed } from './parts.js';

const pair = (left: Event, right: Event): unknown => `${left.key} ${left.time} ${right.time}`;

/** The watermark only moves when a test moves it. */
function joining(interval: JoinInterval, join = pair, options: TestJobOptions = {}) {
  const app = job('join', { keyGroups: 4 });
  const side = (id: string) => timed(app, id, { outOfOrder: '1d' }).keyBy(byKey);
  const joined = side('left').intervalJoin('join', side('right'), interval, join);
  collect(joined);
  collect(joined.late(), 'late');
  const run = testJob(app, options);
  const watermark = async (time: number): Promise<void> => {
    for (const source of ['left', 'right']) await run.advanceWatermark(source, time);
  };
  return { run, watermark };
}

test.for<[Partial<JoinInterval>, number[]]>([
  [{}, [8, 9, 10, 11, 12, 13]],
  [{ lowerExclusive: true }, [9, 10, 11, 12, 13]],
  [{ upperExclusive: true }, [8, 9, 10, 11, 12]],
])('the bounds hold whichever side comes first: %o', async ([exclusive, partners]) => {
  const rights = [7, 8, 9, 10, 11, 12, 13, 14].map((time) => at('a', time));
  const batches = { left: [at('a', 10), at('b', 10)], right: rights };
  for (const order of [['left', 'right'] as const, ['right', 'left'] as const]) {
    const { run } = joining({ lower: -2, upper: '3ms', ...exclusive });
    for (const side of order) await run.push(side, batches[side]);
    expect(run.timedOutput('out')).toEqual(
      partners.map((time) => ({ record: `a 10 ${time}`, time: Math.max(10, time) })),
    );
  }
});

test('late records of both sides are counted, reported and not joined', async () => {
  const { run, watermark } = joining({ lower: -5, upper: 5 });
  await watermark(10);
  await run.push('left', [at('a', 9), at('a', 10)]);
  await run.push('right', [at('a', 8), at('a', 11)]);
  expect(run.output('out')).toEqual(['a 10 11']);
  expect(run.output('late')).toEqual([
    { side: 'left', record: at('a', 9) },
    { side: 'right', record: at('a', 8) },
  ]);
  expect(run.lateRecords).toBe(2);
});

test('records that arrive exactly at the watermark still find each other', async () => {
  const { run, watermark } = joining({ lower: 0, upper: 0 });
  await watermark(10);
  await run.push('left', [at('a', 10)]);
  await run.push('right', [at('a', 10)]);
  expect(run.output('out')).toEqual(['a 10 10']);
  await watermark(11);
  expect(run.storedFields).toBe(0);
});

test('a record is kept until no partner can come, and no longer', async () => {
  const { run, watermark } = joining({ lower: 0, upper: 5 });
  await run.push('left', [at('a', 10)]);
  await watermark(14);
  await run.push('right', [at('a', 15)]);
  expect(run.output('out')).toEqual(['a 10 15']);
  await watermark(15);
  expect(run.storedFields).toBe(0);
});

test('a pair that the function refuses is a dead letter, and what it changes is not kept', async () => {
  const { run } = joining({ lower: 0, upper: 5 }, (left, right) => {
    left.time += 100;
    if (right.time === 2) throw new Error('Not this one.');
    return pair(left, right);
  });
  await run.push('right', [at('a', 1), at('a', 2)]);
  await run.push('left', [at('a', 0)]);
  await run.push('right', [at('a', 3)]);
  expect(run.output('out')).toEqual(['a 100 1', 'a 100 3']);
  expect(run.deadLetters()).toMatchObject([{ operator: 'join', value: { left: at('a', 0), right: at('a', 2) } }]);
});

test('any records give the pairs of a nested loop, through crashes, and leave nothing behind', async () => {
  const events = fc.array(fc.record({ key: fc.constantFrom('a', 'b'), time: fc.integer({ min: -30, max: 30 }) }), {
    maxLength: 80,
    size: 'max',
  });
  const bound = fc.integer({ min: -8, max: 8 });
  const property = fc.asyncProperty(events, events, bound, bound, fc.nat(), async (lefts, rights, x, y, crashSeed) => {
    const [lower, upper] = [Math.min(x, y), Math.max(x, y)];
    const { run, watermark } = joining({ lower, upper }, pair, { crashSeed });
    for (let from = -30; from <= 30; from += 10) {
      const now = ({ time }: Event): boolean => time >= from && time < from + 10;
      await run.push('left', lefts.filter(now));
      await run.push('right', rights.filter(now));
      await watermark(from + 9);
    }
    await run.end();
    const expected = lefts.flatMap((left) =>
      rights
        .filter(({ key, time }) => key === left.key && time >= left.time + lower && time <= left.time + upper)
        .map((right) => pair(left, right)),
    );
    expect(run.output('out').sort()).toEqual(expected.sort());
    expect(run.storedFields).toBe(0);
  });
  await fc.assert(property, { numRuns: 40 });
});

test('the index of a large buffer agrees with a sorted array', () => {
  const time = fc.integer({ min: 0, max: 300 });
  const rounds = fc.array(fc.tuple(fc.array(time, { maxLength: 900, size: 'max' }), time, time), { maxLength: 4 });
  const property = fc.property(rounds, (all) => {
    const index = new TimeIndex();
    let model: TimeEntry[] = [];
    let serial = 0;
    for (const [times, from, to] of all) {
      const added = times.map((time) => ({ time, serial: serial++ }));
      for (const entry of added) index.add(entry);
      model = [...model, ...added].sort((a, b) => a.time - b.time);
      expect(index.between(from, to)).toEqual(model.filter(({ time }) => time >= from && time <= to));
      expect(index.takeUpTo(from)).toEqual(model.filter(({ time }) => time <= from));
      model = model.filter(({ time }) => time > from);
      expect(index.firstTime).toBe(model[0]?.time);
    }
  });
  fc.assert(property, { numRuns: 40 });
});

test('an empty interval, or an input without event time, fails when the job is built', () => {
  expect(() => joining({ lower: 2, upper: 1 })).toThrow('holds no time');
  expect(() => joining({ lower: 1, upper: 1, upperExclusive: true })).toThrow('holds no time');
  expect(() => joining({ upper: 1 } as never)).toThrow("The lower bound of the interval join 'join' is undefined");
  const app = job('join');
  const [left, right] = [timed(app, 'left').keyBy(byKey), untimed<Event>(app, 'right').keyBy(byKey)];
  expect(() => left.intervalJoin('join', right, { lower: 0, upper: 1 }, pair)).toThrow('needs event time');
});

test('a record without an event time is a dead letter with the code no-event-time', async () => {
  const app = job('join');
  const events = timed(app, 'in').keyBy(byKey);
  const delayed = events.process('delay', {
    onRecord: (ctx) => ctx.timers.set('t', { after: 5 }),
    onTimer: (ctx) => ctx.emit('tick'),
  });
  collect(
    events.intervalJoin(
      'join',
      delayed.keyBy(() => 'a'),
      { lower: 0, upper: 1 },
      () => 'pair',
    ),
  );
  const run = testJob(app);
  await run.push('in', [at('a', 1)]);
  await run.advanceTime(5);
  expect(run.deadLetters()).toMatchObject([{ operator: 'join', value: 'tick', error: { code: 'no-event-time' } }]);
});
