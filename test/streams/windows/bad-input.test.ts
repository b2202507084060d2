import {
  type Aggregator,
  average,
  calendarDays,
  combine,
  count,
  countWindow,
  distinctCount,
  evictors,
  globalWindow,
  job,
  max,
  min,
  SetupError,
  session,
  sliding,
  sum,
  type Trigger,
  topN,
  triggers,
  tumbling,
  type WindowedStream,
} from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { byKey, collect, untimed } from '../parts.js';
import { type Reading, Rig, readings, valueOfReading, values } from './rig.js';

describe('when the job is built', () => {
  const keyed = () => readings(job('bad'));
  const timeless = () => untimed<Reading>(job('bad')).keyBy(byKey);
  const hourly = () => keyed().window(tumbling('1h'));
  const unmergeable = { create: () => 0, add: () => 0, result: () => 0 };

  test.each<[string, () => unknown]>([
    ['The size of tumbling() is 0', () => tumbling(0)],
    ["The size of tumbling() is '-5s'", () => tumbling('-5s')],
    ["'5 minuets', which is not a duration", () => tumbling('5 minuets')],
    ['The slide of sliding() is undefined', () => sliding('1m', undefined as never)],
    ['each record in 86400000 windows', () => sliding('1d', 1)],
    ['The gap of session() is -1', () => session(-1)],
    ['The size of countWindow() is 0', () => countWindow(0)],
    ["'Europe/Berln', which is not a time zone", () => calendarDays('Europe/Berln')],
    ["no option 'ofset'", () => tumbling('1h', { ofset: 1 } as never)],
    ["The time of tumbling() is 'wall'", () => tumbling('1h', { time: 'wall' as never })],
    ["window() takes windows such as tumbling('1m') or session('30m'), not '1m'", () => keyed().window('1m' as never)],
    ["The window 'w' needs event time", () => timeless().window(session(5)).aggregate('w', count())],
    [
      'needs event time',
      () =>
        timeless()
          .window(globalWindow())
          .trigger(triggers.early({ every: 5 }))
          .process('w', values),
    ],
    ['[Function: count], but it must be an aggregator', () => hourly().aggregate('w', count as never)],
    ['The id of a window', () => hourly().aggregate(undefined as never, count())],
    ['the aggregator needs a merge', () => keyed().window(session(5)).aggregate('w', combine({ unmergeable }))],
    [
      'the trigger needs an onMerge',
      () =>
        keyed()
          .window(session(5))
          .trigger({ onRecord: () => 'fire' })
          .process('w', values),
    ],
    ['neither async nor a generator', () => hourly().process('w', async () => 1)],
    ["The allowed lateness of the window 'w' is -1", () => hourly().allowedLateness(-1).process('w', values)],
    ['cannot have an allowed lateness', () => keyed().window(countWindow(2)).allowedLateness(5).process('w', values)],
    ['use globalWindow()', () => keyed().window(countWindow(2)).trigger(triggers.count(1)).process('w', values)],
    ['either every or records', () => triggers.early({} as never)],
    ['The trigger is 5', () => hourly().trigger(5 as never)],
    ['The evictor is {}', () => hourly().evictor({})],
    ['The size of evictors.count() is 0', () => evictors.count(0)],
    ["The function given to sum() is 'value'", () => sum('value' as never)],
    ['combine() takes aggregators by name', () => combine(count() as never)],
    ['The n of topN() is 0', () => topN(0)],
  ])('%s', (message, build) => {
    expect(build).toThrow(SetupError);
    expect(build).toThrow(message);
  });

  test('results of processing-time windows have no event time for a further window', () => {
    const results = keyed()
      .window(tumbling(5, { time: 'processing-time' }))
      .aggregate('first', count());
    expect(() => results.keyBy(byKey).window(tumbling(5)).aggregate('w', count())).toThrow('needs event time');
  });
});

describe('a bad record is a dead letter, and the result is that of the others', () => {
  test.each<[string, Aggregator<Reading, unknown, unknown>, unknown, string, string]>([
    ['sum', sum(valueOfReading), Number.NaN, 'sum() got NaN', '6'],
    ['min', min(valueOfReading), '1', "min() got '1'", '2'],
    ['max', max(valueOfReading), Infinity, 'max() got Infinity', '4'],
    ['average', average(valueOfReading), null, 'average() got null', '3'],
    ['distinctCount', distinctCount(valueOfReading), { id: 1 }, 'distinctCount() got { id: 1 }', '2'],
    ['combine', combine({ d: distinctCount(valueOfReading), s: sum(valueOfReading) }), 'x', "got 'x'", '{"d":2,"s":6}'],
  ])('%s', async (_, aggregator, bad, message, result) => {
    for (const windows of [tumbling(10), session(10), countWindow(3, 2)]) {
      const rig = new Rig((keyed) => keyed.window(windows).aggregate('w', aggregator));
      const results = [await rig.add(0, 2), await rig.add(5, bad), await rig.add(50, bad), await rig.add(0, 4)];
      expect([...results.flat(), ...(await rig.end())]).toEqual([
        `${windows.kind === 'count' ? '' : '[0, 10) '}on-time ${result}`,
      ]);
      expect(rig.errors).toEqual([expect.stringContaining(message), expect.stringContaining(message)]);
      expect(rig.run.deadLetters()[0]).toMatchObject({ operator: 'w', key: 'k', value: { time: 5, value: bad } });
    }
  });

  test('an aggregator that changes its accumulator and then throws', async () => {
    const collecting: Aggregator<Reading, number[], number[]> = {
      create: () => [],
      add(seen, { value }) {
        seen.push(value);
        if (value === 5) throw new Error('Not five.');
        return value === 6 ? (undefined as never) : seen;
      },
      merge: (first, second) => [...first, ...second],
      result: (seen) => seen,
    };
    const rig = new Rig((keyed) => keyed.window(session(5)).aggregate('w', collecting));
    await rig.addEach(0, 10, 5, 6, 1);
    expect(await rig.end()).toEqual(['[0, 6) on-time [0,1]', '[10, 15) on-time [10]']);
    expect(rig.errors).toEqual(['Not five.', expect.stringContaining('must return the new accumulator')]);
  });

  test('a gap that is no duration', async () => {
    const rig = new Rig((keyed) => keyed.window(session(valueOfReading)).aggregate('w', count()));
    await rig.addEach(0, 3);
    expect(await rig.end()).toEqual(['[3, 6) on-time 1']);
    expect(rig.errors).toEqual(["The record's session gap is 0, but it must be at least 1 ms."]);
  });

  test('a promise from a trigger or an evictor, whose rejection is not left unhandled', async () => {
    const promising = () => Promise.reject(new Error('unseen')) as never;
    const cases: [(windows: WindowedStream<Reading>) => WindowedStream<Reading>, string][] = [
      [(windows) => windows.trigger({ onRecord: promising }), 'The trigger returned a promise'],
      [(windows) => windows.evictor(evictors.delta(1, promising)), 'evictors.delta() returned a promise'],
      [(windows) => windows.evictor({ before: promising }), 'An evictor must return'],
    ];
    for (const [spoil, error] of cases) {
      const rig = new Rig((keyed) => spoil(keyed.window(tumbling(10))).aggregate('w', count()));
      await rig.addEach(1);
      expect(await rig.end()).toEqual([]);
      expect(rig.errors).toEqual([expect.stringContaining(error)]);
    }
  });

  test('a record that a processing-time timer emitted, and so has no event time', async () => {
    const app = job('untimed');
    const delayed = readings(app).process('delay', {
      onRecord: (ctx) => ctx.timers.set('t', { after: 5 }),
      onTimer: (ctx) => ctx.emit('tick'),
    });
    collect(
      delayed
        .keyBy(() => 'k')
        .window(tumbling(10))
        .aggregate('w', count()),
    );
    const run = testJob(app);
    await run.push('in', [{ key: 'k', time: 1 }]);
    await run.advanceTime(5);
    expect(run.deadLetters()).toMatchObject([{ operator: 'w', value: 'tick', error: { code: 'no-event-time' } }]);
    expect(run.storedFields).toBe(0);
  });
});

describe('a firing that fails is a dead letter, and costs nothing else', () => {
  const refuseTwo = (records: Reading[]): number[] => {
    if (records.length === 2) throw new Error('Not two.');
    return values(records);
  };

  test('the letter holds the window and its records, which stay for later firings', async () => {
    const rig = new Rig((keyed) => keyed.window(tumbling(10)).allowedLateness(50).process('w', refuseTwo));
    await rig.addEach(1, 2, 11);
    expect(await rig.watermark(19)).toEqual(['[10, 20) on-time [11]']);
    expect(await rig.addEach(12, 13)).toEqual(['[10, 20) late [11,12,13]']);
    expect(await rig.end()).toEqual([]);
    expect(rig.run.deadLetters().map(({ value }) => value)).toMatchObject([
      { key: 'k', start: 0, end: 10, timing: 'on-time', records: [{ time: 1 }, { time: 2 }] },
      { start: 10, timing: 'late' },
    ]);
  });

  test('a result that cannot be stored', async () => {
    const rig = new Rig((keyed) => keyed.window(session(5)).aggregate('w', { ...count(), result: () => () => 1 }));
    await rig.addEach(1, 2);
    expect(await rig.end()).toEqual([]);
    expect(rig.run.deadLetters()).toMatchObject([{ value: { accumulator: 2 }, error: { code: 'unstorable' } }]);
  });

  test('a function that changes its records changes only its copies', async () => {
    const spoil = (records: Reading[]) => records.map((record) => record.value++);
    const rig = new Rig((keyed) => keyed.window(countWindow(2, 1)).process('w', spoil));
    expect(await rig.addEach(1, 2)).toEqual(['on-time [1]', 'on-time [1,2]']);
  });

  test('an evictor that returns entries of its own making', async () => {
    const rig = new Rig((keyed) =>
      keyed
        .window(tumbling(10))
        .evictor({ before: (entries) => entries.map((e) => ({ ...e })) })
        .process('w', values),
    );
    await rig.add(1);
    expect(await rig.end()).toEqual([]);
    expect(rig.errors).toEqual([expect.stringContaining('some of the entries that it was given')]);
  });

  test('a trigger that throws or misbehaves', async () => {
    const faulty: Trigger<Reading, number> = {
      onRecord(ctx, { value }) {
        ctx.setTimer(value === 2 ? Number.NaN : 5);
        return value === 3 ? (true as never) : undefined;
      },
      onTimer(ctx, { time }) {
        if (time === 9 && ctx.state === undefined) return 'fire';
        ctx.state = 1;
        ctx.setTimer(7);
        throw new Error(`Not at ${time}.`);
      },
    };
    const rig = new Rig((keyed) => keyed.window(tumbling(10)).trigger(faulty).process('w', values));
    await rig.addEach(1, 2, 3, 11);
    expect(await rig.end()).toEqual(['[0, 10) on-time [1]']);
    expect(rig.errors).toEqual([
      expect.stringContaining('NaN is not a time'),
      expect.stringContaining('The trigger returned true'),
      'Not at 5.',
      'Not at 5.',
      'Not at 19.',
    ]);
  });
});
