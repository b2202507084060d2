import {
  calendarDays,
  count,
  countWindow,
  globalWindow,
  job,
  session,
  sliding,
  sum,
  triggers,
  tumbling,
  type WindowResult,
} from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { byKey, collect, untimed } from '../parts.js';
import { MODES, type Reading, Rig, readings, valueOfReading, values, windowJob } from './rig.js';

describe.each(MODES)('%s', (mode) => {
  test('a tumbling window fires when the watermark reaches its last instant, and not before', async () => {
    const rig = new Rig((keyed) => keyed.window(tumbling(10)).aggregate('w', count()), mode);
    await rig.addEach(0, 9, 10);
    expect(await rig.watermark(8)).toEqual([]);
    expect(await rig.watermark(9)).toEqual(['[0, 10) on-time 2']);
    expect(await rig.addEach(9, 10)).toEqual([]);
    expect(await rig.end()).toEqual(['[10, 20) on-time 2']);
    expect([rig.lateTimes, rig.run.lateRecords]).toEqual([[9], 1]);
  });

  test('offsets and negative times align windows alike', async () => {
    const rig = new Rig((keyed) => keyed.window(tumbling(10, { offset: -3 })).process('w', values), mode);
    await rig.addEach(-14, -13, -4, -3, 7);
    expect(await rig.end()).toEqual([
      '[-23, -13) on-time [-14]',
      '[-13, -3) on-time [-13,-4]',
      '[-3, 7) on-time [-3]',
      '[7, 17) on-time [7]',
    ]);
  });

  test('sliding windows whose size is no multiple of their slide', async () => {
    const rig = new Rig((keyed) => keyed.window(sliding(10, 4)).aggregate('w', sum(valueOfReading)), mode);
    await rig.addEach(1, 2, 5);
    expect(await rig.watermark(5)).toEqual(['[-8, 2) on-time 1', '[-4, 6) on-time 8']);
    await rig.addEach(3, 100);
    expect(await rig.end()).toEqual([
      '[0, 10) on-time 11',
      '[4, 14) on-time 5',
      '[92, 102) on-time 100',
      '[96, 106) on-time 100',
      '[100, 110) on-time 100',
    ]);
    expect(rig.lateTimes).toEqual([]);
  });

  test('a record between two sliding windows is in neither, and is late only behind the watermark', async () => {
    const rig = new Rig((keyed) => keyed.window(sliding(2, 10)).aggregate('w', count()), mode);
    await rig.addEach(1, 2);
    expect(await rig.watermark(5)).toEqual(['[0, 2) on-time 1']);
    await rig.addEach(5, 6);
    expect([await rig.end(), rig.lateTimes]).toEqual([[], [5]]);
  });

  test('sessions merge when they touch, and a record can bridge two', async () => {
    const rig = new Rig((keyed) => keyed.window(session(5)).process('w', values), mode);
    await rig.addEach(20, 0, 5, 11, 30, 25, 18);
    expect(await rig.watermark(8)).toEqual([]);
    expect(await rig.watermark(9)).toEqual(['[0, 10) on-time [0,5]']);
    expect(await rig.end()).toEqual(['[11, 16) on-time [11]', '[18, 35) on-time [20,30,25,18]']);
  });

  test('a removed session never returns: gap 5, event 0, watermark 6, event 3', async () => {
    const rig = new Rig((keyed) => keyed.window(session(5)).aggregate('w', count()), mode);
    await rig.add(0);
    expect(await rig.watermark(6)).toEqual(['[0, 5) on-time 1']);
    await rig.add(3);
    expect([await rig.end(), rig.lateTimes]).toEqual([['[3, 8) on-time 1'], []]);
  });

  test('an old record extends a session that still exists, and is late if it reaches none', async () => {
    const rig = new Rig((keyed) => keyed.window(session(5)).process('w', values), mode);
    await rig.addEach(20);
    await rig.watermark(22);
    await rig.addEach(9, 15, 10);
    expect([await rig.end(), rig.lateTimes]).toEqual([['[10, 25) on-time [20,15,10]'], [9]]);
  });

  test('each record may bring its own gap', async () => {
    const gap = session<Reading>(({ value }) => `${value}ms`);
    const rig = new Rig((keyed) => keyed.window(gap).aggregate('w', count()), mode);
    await rig.add(10, 1);
    await rig.add(20, 1);
    await rig.add(30, 1);
    await rig.add(50, 2);
    await rig.add(5, 40);
    await rig.add(7, 1);
    expect(await rig.end()).toEqual(['[5, 45) on-time 5', '[50, 52) on-time 1']);
  });

  test('count windows fire when they are full, and leave nothing behind', async () => {
    const rig = new Rig(
      (keyed) => keyed.window(countWindow(2)).reduce('w', (a, b) => ({ ...b, value: a.value })),
      mode,
    );
    expect(await rig.addEach(1, 2)).toEqual(['on-time {"key":"k","time":2,"value":1}']);
    expect(rig.run.storedFields).toBe(0);
    await rig.addEach(3);
    expect(await rig.end()).toEqual([]);
  });

  test('sliding count windows cover the last records', async () => {
    const rig = new Rig((keyed) => keyed.window(countWindow(3, 2)).aggregate('w', sum(valueOfReading)), mode);
    expect(await rig.addEach(1, 2, 3, 4, 5, 6, 7)).toEqual(['on-time 3', 'on-time 9', 'on-time 15']);
    expect(await rig.end()).toEqual([]);
  });

  test('a global window fires at the end of input', async () => {
    const rig = new Rig((keyed) => keyed.window(globalWindow()).aggregate('w', count()), mode);
    await rig.addEach(1, 1e12);
    expect(await rig.watermark(2e12)).toEqual([]);
    expect(await rig.end()).toEqual(['on-time 2']);
  });

  test('processing-time windows go by the clock, and are flushed at the end of input', async () => {
    const windows = sliding(100, 50, { time: 'processing-time' });
    const rig = new Rig((keyed) => keyed.window(windows).process('w', values), mode);
    await rig.addEach(7000);
    expect(await rig.wait(49)).toEqual([]);
    await rig.addEach(3);
    expect(await rig.wait(1)).toEqual(['[-50, 50) on-time [7000,3]']);
    expect(await rig.watermark(9000)).toEqual([]);
    await rig.addEach(5);
    expect((await rig.end()).sort()).toEqual(['[0, 100) on-time [7000,3,5]', '[50, 150) on-time [5]']);
  });

  test('a processing-time session ends a gap after its last record', async () => {
    const rig = new Rig(
      (keyed) => keyed.window(session(100, { time: 'processing-time' })).aggregate('w', count()),
      mode,
    );
    await rig.add(0);
    await rig.wait(99);
    await rig.add(0);
    expect(await rig.wait(99)).toEqual([]);
    expect(await rig.wait(1)).toEqual(['[0, 199) on-time 2']);
    expect(rig.run.storedFields).toBe(0);
  });
});

describe('calendar days', () => {
  async function daysOf(zone: string, times: string[], offset = '0h'): Promise<string[]> {
    const run = testJob(windowJob((keyed) => keyed.window(calendarDays(zone, { offset })).aggregate('w', count())));
    await run.push(
      'in',
      times.map((time) => ({ key: 'k', time })),
    );
    await run.end();
    return run
      .output<WindowResult<number>>('out')
      .map(
        ({ start, end, value }) => `${new Date(start).toISOString().slice(0, 16)} ${(end - start) / 3.6e6}h ${value}`,
      );
  }

  test('are 23 and 25 hours long when the clocks change', async () => {
    const spring = ['2024-03-30T23:59:59.999+01:00', '2024-03-31T00:00+01:00', '2024-03-31T23:59:59.999+02:00'];
    const autumn = ['2024-10-27T02:30+02:00', '2024-10-27T02:30+01:00', '2024-10-28T00:00+01:00'];
    expect(await daysOf('Europe/Berlin', [...spring, ...autumn])).toEqual([
      '2024-03-29T23:00 24h 1',
      '2024-03-30T23:00 23h 2',
      '2024-10-26T22:00 25h 2',
      '2024-10-27T23:00 24h 1',
    ]);
  });

  test('begin when the clocks jump, where midnight is skipped', async () => {
    const times = ['2018-11-03T23:59:59-03:00', '2018-11-04T01:00-02:00'];
    expect(await daysOf('America/Sao_Paulo', times)).toEqual(['2018-11-03T03:00 24h 1', '2018-11-04T03:00 23h 1']);
  });

  test('do not go back to the day before when the clocks do', async () => {
    const times = ['2010-11-06T23:30-02:30', '2010-11-06T23:30-03:30'];
    expect(await daysOf('America/St_Johns', times)).toEqual(['2010-11-06T02:30 24h 1', '2010-11-07T02:30 25h 1']);
  });

  test('survive a day that a country left out', async () => {
    const times = ['2011-12-29T23:59-10:00', '2011-12-31T00:00+14:00'];
    expect(await daysOf('Pacific/Apia', times)).toEqual(['2011-12-29T10:00 24h 1', '2011-12-30T10:00 24h 1']);
  });

  test('may start at another local hour', async () => {
    const times = ['2024-03-31T05:59+02:00', '2024-03-31T06:00+02:00'];
    expect(await daysOf('Europe/Berlin', times, '6h')).toEqual(['2024-03-30T05:00 23h 1', '2024-03-31T04:00 24h 1']);
  });
});

test('a result carries its last instant, so windows chain under a new key', async () => {
  const app = job('chained');
  const perKey = readings(app).window(session(3)).aggregate('per-key', count());
  collect(perKey, 'first');
  collect(
    perKey
      .keyBy(() => 'all')
      .window(tumbling(10))
      .aggregate(
        'total',
        sum(({ value }) => value),
      ),
  );
  const run = testJob(app);
  await run.push('in', [
    { key: 'a', time: 6 },
    { key: 'a', time: 7 },
    { key: 'b', time: 8 },
  ]);
  await run.advanceWatermark('in', 50);
  expect(
    run
      .timedOutput('first')
      .map(({ time }) => time)
      .sort((a, b) => a! - b!),
  ).toEqual([9, 10]);
  expect(run.output('out')).toEqual([
    { key: 'all', start: 0, end: 10, value: 2, timing: 'on-time' },
    { key: 'all', start: 10, end: 20, value: 1, timing: 'on-time' },
  ]);
  expect([run.storedFields, run.lateRecords]).toEqual([0, 0]);
});

test('count, global and processing-time windows need no event time', async () => {
  const app = job('untimed');
  const keyed = untimed<Reading>(app).keyBy(byKey);
  collect(keyed.window(countWindow(2)).aggregate('a', count()), 'count');
  collect(
    keyed
      .window(globalWindow())
      .trigger(triggers.early({ records: 2 }))
      .aggregate('b', count()),
    'global',
  );
  collect(keyed.window(calendarDays('UTC', { time: 'processing-time' })).aggregate('c', count()), 'day');
  const run = testJob(app);
  await run.push('in', [{ key: 'k' }, { key: 'k' }, { key: 'k' }]);
  await run.end();
  const seen = (sink: string) => run.output<WindowResult<number>>(sink).map(({ timing, value }) => [timing, value]);
  expect(seen('count')).toEqual([['on-time', 2]]);
  expect(seen('global')).toEqual([
    ['early', 2],
    ['on-time', 3],
  ]);
  expect(seen('day')).toEqual([['on-time', 3]]);
  expect(run.storedFields).toBe(0);
});
