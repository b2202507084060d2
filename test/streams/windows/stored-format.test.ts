import { combine, count, distinctCount, session, sliding, sum, triggers, tumbling } from 'keyloom';
import { expect, test } from 'vitest';
import { planOf } from '../../../src/streams/job.js';
import { Rig, valueOfReading, values, type Windowing, windowJob } from './rig.js';

function storedAs(windowing: Windowing): unknown {
  return planOf(windowJob(windowing), 'A test').operators.get('w')!.operator.storedAs;
}

test('steps that cannot read each other’s windows describe their storage differently', () => {
  const plain = storedAs((keyed) => keyed.window(tumbling(10)).aggregate('w', count()));
  expect(plain).toBe('windows of 10 ms every 10 ms from 0 in event time, keeping count() per slice');
  expect(storedAs((keyed) => keyed.window(tumbling(10)).allowedLateness(5).aggregate('w', count()))).toBe(plain);
  const others: Windowing[] = [
    (keyed) => keyed.window(tumbling(20)).aggregate('w', count()),
    (keyed) => keyed.window(sliding(10, 5)).aggregate('w', count()),
    (keyed) => keyed.window(session(10)).aggregate('w', count()),
    (keyed) => keyed.window(tumbling(10)).aggregate('w', sum(valueOfReading)),
    (keyed) => keyed.window(tumbling(10)).process('w', values),
    (keyed) => keyed.window(tumbling(10)).trigger(triggers.count(2)).aggregate('w', count()),
  ];
  expect(new Set([plain, ...others.map(storedAs)]).size).toBe(others.length + 1);
});

test('open sessions are stored in the form that running jobs already have', async () => {
  const both = combine({ records: count(), distinct: distinctCount(valueOfReading) });
  const aggregated = new Rig((keyed) => keyed.window(session(5)).trigger(triggers.count(9)).aggregate('w', both));
  await aggregated.addEach(1, 2);
  expect(await aggregated.run.state('w', 'k')).toEqual({
    windows: new Map([[1, [7, ['records', 2, 'distinct', [1, 'n2', 2]], [], [], 2, undefined]]]),
    items: new Map(),
    members: new Map([
      ['1:n1', ''],
      ['1:n2', 'n1'],
    ]),
    serial: 1,
  });

  const recorded = new Rig((keyed) => keyed.window(session(5)).process('w', values));
  await recorded.addEach(1, 2);
  expect(await recorded.run.state('w', 'k')).toEqual({
    windows: new Map([[1, [7, [1, 2, 2], [6]]]]),
    items: new Map([
      [1, [0, 1, { key: 'k', time: 1, value: 1 }]],
      [2, [1, 2, { key: 'k', time: 2, value: 2 }]],
    ]),
    members: new Map(),
    serial: 2,
  });
});
