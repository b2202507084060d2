import {
  actor,
  aggregating,
  average,
  combine,
  count,
  distinctCount,
  max,
  min,
  session,
  sliding,
  sum,
  topN,
  tumbling,
} from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { windowAggregatorOf } from '../../../src/streams/windows/window-aggregator.js';
import { MODES, type Reading, Rig, valueOfReading } from './rig.js';

const everything = () =>
  combine({
    count: count(),
    sum: sum(valueOfReading),
    min: min(valueOfReading),
    max: max(valueOfReading),
    average: average(valueOfReading),
    distinct: distinctCount(valueOfReading),
    top: topN(2, valueOfReading),
  });

const INPUT: Reading[] = [
  [0, 4],
  [1, 9],
  [2, -3],
  [20, 9],
  [21, 9],
  [22, 4],
  [10, 10],
].map(([time, value]) => ({
  key: 'k',
  time: time!,
  value: value!,
}));
const EXPECTED = { count: 7, sum: 42, min: -3, max: 10, average: 6, distinct: 4, top: [INPUT[6], INPUT[1]] };

describe.each(MODES)('%s', (mode) => {
  test.each([
    ['one tumbling window', tumbling(32)],
    ['sessions that merge', session(10)],
  ])('all built-in aggregators in %s', async (_, windows) => {
    const rig = new Rig((keyed) => keyed.window(windows).aggregate('w', everything()), mode);
    for (const { time, value } of INPUT) await rig.add(time, value);
    expect(await rig.end()).toEqual([`[0, 32) on-time ${JSON.stringify(EXPECTED)}`]);
  });
});

test('the same aggregators work as aggregating state, and merge as plain functions', async () => {
  const stats = actor('stats', {
    state: { all: aggregating(everything()) },
    handlers: { add: (ctx, reading: Reading) => ctx.state.all.add(reading) },
  });
  const run = testJob(stats, { crashSeed: 3 });
  for (const reading of INPUT) await run.call(stats, 'k').add(reading);
  await expect(run.call(stats, 'k').add({ key: 'k', time: 0, value: Number.NaN })).rejects.toThrow('sum() got NaN');
  expect(await run.state(stats, 'k')).toEqual({ all: EXPECTED });

  const all = everything();
  const of = (readings: Reading[]) => readings.reduce(all.add, all.create());
  expect(all.result(all.merge!(of(INPUT.slice(0, 3)), of(INPUT.slice(3))))).toEqual(EXPECTED);
});

test('distinctCount tells types apart, and counts the empty text', async () => {
  const rig = new Rig((keyed) => keyed.window(tumbling(10)).aggregate('w', distinctCount(valueOfReading)));
  for (const value of [1, '1', 1n, true, 'true', '', '', 0, -0]) await rig.add(0, value);
  expect(await rig.end()).toEqual(['[0, 10) on-time 7']);
});

test('topN stores no more than twice n records, however many enter the top', async () => {
  const rig = new Rig((keyed) => keyed.window(tumbling(1000)).aggregate('w', topN(3, valueOfReading)));
  await rig.run.push(
    'in',
    Array.from({ length: 500 }, (_, time) => ({ key: 'k', time, value: time >> 1 })),
  );
  const { items } = await rig.run.state('w', 'k');
  expect((items as Map<number, unknown>).size).toBeLessThan(6);
  await rig.run.end();
  const [{ value }] = rig.run.output<{ value: Reading[] }>('out') as [{ value: Reading[] }];
  expect(value.map(({ time }) => time)).toEqual([498, 499, 496]);
});

test('an aggregate stores its accumulator and none of the records', async () => {
  const rig = new Rig((keyed) => keyed.window(sliding(1000, 100)).aggregate('w', count()));
  await rig.run.push(
    'in',
    Array.from({ length: 150 }, (_, time) => ({ key: 'k', time })),
  );
  expect(await rig.run.state('w', 'k')).toEqual({
    slices: new Map([
      [0, 100],
      [100, 50],
    ]),
    items: new Map(),
    members: new Map(),
    serial: 0,
  });
});

test('an aggregator made from a built-in one runs its own functions', async () => {
  const doubled = { ...count(), result: (total: number) => 2 * total };
  const rig = new Rig((keyed) => keyed.window(tumbling(10)).aggregate('w', doubled));
  await rig.addEach(1, 2);
  expect(await rig.end()).toEqual(['[0, 10) on-time 4']);
});

test('a reduce function that changes its arguments gives each sliding window its own result', async () => {
  const rig = new Rig((keyed) =>
    keyed
      .window(sliding(10, 5))
      .reduce('w', (total, record) => Object.assign(record, { value: total.value + record.value })),
  );
  await rig.addEach(1, 2);
  expect((await rig.end()).map((result) => result.slice(-10))).toEqual(['"value":3}', '"value":3}']);
});

test('stored parts of combine follow their names when parts are added and reordered', () => {
  const before = windowAggregatorOf(combine({ records: count(), total: sum() }));
  const after = windowAggregatorOf(combine({ least: min(), total: sum(), records: count() }));
  const noItemStore = undefined as never;
  const pane = before.add(noItemStore, undefined, 5);
  expect(after.result(noItemStore, pane)).toEqual({ least: Infinity, total: 5, records: 1 });
  expect(after.result(noItemStore, after.add(noItemStore, pane, 7))).toEqual({ least: 7, total: 12, records: 2 });
});
