import { evictors, job, session, triggers, tumbling, type WindowAssigner, type WindowJoinOptions } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { collect } from '../parts.js';
import { type Reading, readings } from './rig.js';

describe.each([{}, { crashSeed: 5 }])('with %j', (testOptions) => {
  function joined(windows: WindowAssigner, options?: WindowJoinOptions<Reading>) {
    const app = job('joins', { keyGroups: 4 });
    const pairs = readings(app, 'left').windowJoin(
      'join',
      readings(app, 'right'),
      windows,
      (left, right, { timing }) => {
        if (left.time + right.time === 13) throw new Error('Unlucky.');
        return `${left.time}-${right.time} ${timing}`;
      },
      options,
    );
    collect(pairs);
    collect(pairs.late(), 'late');
    const run = testJob(app, testOptions);
    const add = (side: string, times: number[], key = 'k') =>
      run.push(
        side,
        times.map((time) => ({ key, time })),
      );
    const watermark = async (time: number) => {
      for (const side of ['left', 'right']) await run.advanceWatermark(side, time);
    };
    return { run, add, watermark };
  }

  test('pairs the records of one key and window, once both sides have passed it', async () => {
    const { run, add, watermark } = joined(tumbling(10));
    await add('left', [1, 2, 10]);
    await add('right', [3, 4]);
    await add('right', [5], 'other');
    await run.advanceWatermark('left', 100);
    expect(run.output('out')).toEqual([]);
    await watermark(100);
    expect(run.timedOutput('out')).toEqual(
      ['1-3', '1-4', '2-3', '2-4'].map((pair) => ({ record: `${pair} on-time`, time: 9 })),
    );
    await add('right', [11]);
    expect([run.output('late'), run.storedFields]).toEqual([[{ key: 'k', time: 11 }], 0]);
  });

  test('records of either side extend a session, and a late one emits the pairs again', async () => {
    const { run, add, watermark } = joined(session(5), { allowedLateness: 50 });
    await add('left', [0, 10]);
    await add('right', [5]);
    await watermark(20);
    await add('right', [1]);
    expect(run.output('out')).toEqual([
      '0-5 on-time',
      '10-5 on-time',
      '0-5 late',
      '0-1 late',
      '10-5 late',
      '10-1 late',
    ]);
  });

  test('a trigger and an evictor see the records of both sides', async () => {
    const evictor = evictors.delta<Reading>(3, (record, last) => last.time - record.time);
    const { run, add } = joined(tumbling(10), { trigger: triggers.count(3), evictor });
    await add('left', [1, 3]);
    await add('right', [4]);
    expect(run.output('out')).toEqual(['3-4 early']);
  });

  test('a pair for which the function throws is the only one lost', async () => {
    const { run, add } = joined(tumbling(10));
    await add('left', [6]);
    await add('right', [7, 8]);
    await run.end();
    expect([run.output('out'), run.storedFields]).toEqual([['6-8 on-time'], 0]);
    expect(run.deadLetters()).toMatchObject([{ value: { left: { time: 6 }, right: { time: 7 } } }]);
  });
});
