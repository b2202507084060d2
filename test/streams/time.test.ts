import { actor, count, type EventTimeOptions, fileSource, job, session, sum, tumbling, typed, value } from 'keyloom';
import { type TestJobOptions, testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { at, byKey, collect, type Event, newWindows, timed, untimed } from './parts.js';

const TWO_SPLITS = { splits: { in: ['one', 'two'] } };
const [ONE, TWO] = [{ split: 'one' }, { split: 'two' }];

function counting(
  eventTime: Partial<EventTimeOptions<Event>> = {},
  options: TestJobOptions = {},
  windows = tumbling('10s'),
) {
  const app = job('time', { keyGroups: 8 });
  const counts = timed(app, 'in', eventTime).keyBy(byKey).window(windows).aggregate('count', count());
  collect(counts);
  collect(counts.late(), 'late');
  return testJob(app, options);
}

describe('event time', () => {
  test('the watermark trails the newest record by the bound and one millisecond', async () => {
    const run = counting({ outOfOrder: '2s' });
    await run.push('in', [at('a', 1000), at('a', 11_999)]);
    await run.push('in', [at('a', 9999)]);
    expect(newWindows(run)).toEqual([]);
    await run.push('in', [at('b', 12_000)]);
    expect(newWindows(run)).toEqual(['a [0, 10000) 2']);
    await run.push('in', [at('a', 9999)]);
    expect(run.output('late')).toEqual([at('a', 9999)]);
    expect(run.lateRecords).toBe(1);
  });

  test.for([1, 2, 3, 7])('one split gives the same late records in batches of %i', async (size) => {
    const records = [
      at('a', 1),
      at('b', 25_000),
      at('a', 2),
      at('c', 19_999),
      at('c', 20_000),
      at('a', 31_000),
      at('b', 29_000),
    ];
    const run = counting();
    for (let from = 0; from < records.length; from += size) await run.push('in', records.slice(from, from + size));
    await run.end();
    const late = run.output<Event>('late').map(({ time }) => time);
    expect(late.sort((a, b) => a - b)).toEqual([2, 19_999, 29_000]);
    expect(newWindows(run)).toEqual([
      'a [0, 10000) 1',
      'a [30000, 40000) 1',
      'b [20000, 30000) 1',
      'c [20000, 30000) 1',
    ]);
  });

  test('the slowest split sets the watermark, until it ends', async () => {
    const run = counting({}, TWO_SPLITS);
    await run.push('in', [at('a', 1000), at('a', 15_000), at('a', 99_000)], ONE);
    await run.advanceTime('1d');
    expect(newWindows(run)).toEqual([]);
    await run.push('in', [at('a', 2000), at('a', 10_000)], TWO);
    expect(newWindows(run)).toEqual(['a [0, 10000) 2']);
    await run.end('in', TWO);
    expect(newWindows(run)).toEqual(['a [10000, 20000) 2']);
  });

  test('so does the slowest source of a union', async () => {
    const app = job('time');
    const both = timed(app, 'fast').union(timed(app, 'slow'));
    collect(both.keyBy(byKey).window(tumbling('10s')).aggregate('count', count()));
    const run = testJob(app);
    await run.push('fast', [at('a', 1000), at('a', 50_000), at('a', 60_000)]);
    await run.push('slow', [at('a', 2000), at('a', 10_000)]);
    expect(newWindows(run)).toEqual(['a [0, 10000) 2']);
    expect(run.lateRecords).toBe(0);
  });
});

describe('quiet splits', () => {
  test('an empty split holds a window open only until it is idle', async () => {
    const run = counting({ idleAfter: '30s' }, TWO_SPLITS);
    await run.advanceTime('20s');
    await run.push('in', [at('a', 1000), at('a', 20_000)], ONE);
    await run.advanceTime(9999);
    expect(newWindows(run)).toEqual([]);
    await run.advanceTime(1);
    expect(newWindows(run)).toEqual(['a [0, 10000) 1']);
  });

  test('when all are idle, the watermark goes as far as the furthest, and no further', async () => {
    const run = counting({ idleAfter: '30s' }, TWO_SPLITS);
    await run.push('in', [at('a', 1000), at('a', 20_000)], ONE);
    await run.push('in', [at('a', 2000)], TWO);
    await run.advanceTime('1d');
    expect(newWindows(run)).toEqual(['a [0, 10000) 2']);
  });

  test('a split that wakes counts again once it has caught up', async () => {
    const run = counting({ idleAfter: '30s' }, TWO_SPLITS);
    await run.advanceTime('30s');
    await run.push('in', [at('a', 20_000)], ONE);
    await run.push('in', [at('b', 5000)], TWO);
    expect(run.output('late')).toEqual([at('b', 5000)]);
    await run.push('in', [at('a', 30_000)], ONE);
    expect(newWindows(run)).toEqual(['a [20000, 30000) 1']);

    await run.push('in', [at('b', 35_000)], TWO);
    await run.push('in', [at('a', 50_000)], ONE);
    expect(newWindows(run)).toEqual([]);
    await run.push('in', [at('b', 40_000)], TWO);
    expect(newWindows(run)).toEqual(['a [30000, 40000) 1', 'b [30000, 40000) 1']);
  });

  test('idleness passes through a keyed step', async () => {
    const app = job('time');
    const quiet = timed(app, 'quiet', { idleAfter: '30s' }).keyBy(byKey).deduplicate('once');
    collect(quiet.union(timed(app, 'busy')).keyBy(byKey).window(tumbling('10s')).aggregate('count', count()));
    const run = testJob(app);
    await run.push('quiet', [at('a', 500)]);
    await run.push('busy', [at('a', 1000), at('a', 20_000)]);
    expect(newWindows(run)).toEqual([]);
    await run.advanceTime('30s');
    expect(newWindows(run)).toEqual(['a [0, 10000) 2']);
  });

  test('an open session stays open when all input goes quiet, unless closeQuietAfter is set', async () => {
    const [waiting, closing] = [
      counting({}, {}, session('1m')),
      counting({ closeQuietAfter: '10s' }, {}, session('1m')),
    ];
    for (const run of [waiting, closing]) {
      await run.push('in', [at('a', 1000), at('a', 5000)]);
      await run.advanceTime(59_999);
      expect(newWindows(run)).toEqual([]);
    }
    await closing.advanceTime(1);
    expect(newWindows(closing)).toEqual(['a [1000, 65000) 2']);
    expect(closing.storedFields).toBe(0);
    await waiting.advanceTime('1d');
    expect(newWindows(waiting)).toEqual([]);
  });

  test('a pause shorter than closeQuietAfter closes nothing', async () => {
    const run = counting({ closeQuietAfter: '1m' });
    for (const time of [1000, 2000, 3000]) {
      await run.push('in', [at('a', time)]);
      await run.advanceTime('59s');
    }
    expect(newWindows(run)).toEqual([]);
    await run.advanceTime('1s');
    expect(newWindows(run)).toEqual(['a [0, 10000) 3']);
  });

  test('with closeQuietAfter, a split that never had a record holds nothing open', async () => {
    const run = counting({ closeQuietAfter: '10s' }, TWO_SPLITS);
    await run.push('in', [at('a', 1000)], ONE);
    await run.advanceTime('10s');
    expect(newWindows(run)).toEqual(['a [0, 10000) 1']);
  });
});

describe('ingestion time', () => {
  test('is the moment of reading, closes windows without further records, and is never late', async () => {
    const app = job('time');
    const keyed = app.source('in', fileSource<string>('unopened.jsonl'), { eventTime: 'ingestion' }).keyBy(String);
    collect(keyed.window(tumbling('10s')).aggregate('count', count()));
    const run = testJob(app, { now: 5000, ...TWO_SPLITS });
    await run.push('in', ['a', 'a'], ONE);
    await run.advanceTime(4999);
    await run.push('in', ['a'], TWO);
    expect(newWindows(run)).toEqual([]);
    await run.advanceTime(1);
    expect(newWindows(run)).toEqual(['a [0, 10000) 3']);

    // As if an earlier owner's clock had been ahead.
    await run.advanceWatermark('in', 19_999);
    await run.push('in', ['b'], ONE);
    await run.end();
    expect(newWindows(run)).toEqual(['b [20000, 30000) 1']);
    expect(run.lateRecords).toBe(0);
  });
});

describe('processing time', () => {
  test('needs no event time, and follows the clock', async () => {
    const app = job('time');
    const windows = untimed<Event>(app)
      .keyBy(byKey)
      .window(tumbling('10s', { time: 'processing-time' }));
    collect(windows.aggregate('count', count()));
    const run = testJob(app, { now: 12_000 });
    await run.push('in', [at('a', 1), at('a', 99_000)]);
    await run.advanceTime('7s');
    expect(newWindows(run)).toEqual([]);
    await run.advanceTime('1s');
    expect(newWindows(run)).toEqual(['a [10000, 20000) 2']);
  });
});

describe('event-time timers', () => {
  /** Each record sets a timer 10 ms after its own time. One at a multiple of 100 sets another 1 ms later. */
  function timers() {
    const app = job('time');
    const fired = timed(app)
      .keyBy(byKey)
      .process('timers', {
        emits: typed<string>(),
        onRecord(ctx, { time }) {
          ctx.emit(`record ${time}`);
          ctx.timers.set(`after-${time}`, { eventTime: time + 10 });
        },
        onTimer(ctx, { time, kind }) {
          ctx.emit(`${kind} ${ctx.eventTime}`);
          if (time % 100 === 0) ctx.timers.set('follow-up', { eventTime: time + 1 });
        },
      });
    collect(fired);
    return testJob(app, { crashSeed: 5 });
  }

  test('fire in time order when the watermark reaches them, and give their output their time', async () => {
    const run = timers();
    await run.push('in', [at('a', 95), at('a', 90)]);
    await run.advanceTime('1d');
    await run.advanceWatermark('in', 99);
    expect(run.output('out')).toEqual(['record 95', 'record 90']);
    await run.advanceWatermark('in', 105);
    expect(run.timedOutput('out').slice(2)).toEqual(
      [100, 101, 105].map((time) => ({ record: `event-time ${time}`, time })),
    );
    expect(run.storedFields).toBe(0);
  });

  test('fire between the records of one batch where the watermark passes them', async () => {
    const run = timers();
    await run.push('in', [at('a', 1), at('a', 12), at('a', 13)]);
    expect(run.output('out')).toEqual(['record 1', 'record 12', 'event-time 11', 'record 13']);
  });

  test('one at Infinity fires after all others, when the input ends', async () => {
    const app = job('time');
    const last = timed(app)
      .keyBy(byKey)
      .process('timers', {
        onRecord(ctx) {
          ctx.timers.set('end', { eventTime: Infinity });
          ctx.timers.set('far', { eventTime: 8e15 });
        },
        onTimer: (ctx, { name }) => ctx.emit(name),
      });
    collect(last);
    const run = testJob(app);
    await run.push('in', [at('a', 1)]);
    await run.end();
    expect(run.output('out')).toEqual(['far', 'end']);
  });

  test('one that could never fire is a dead letter that says why', async () => {
    const app = job('time');
    untimed<Event>(app)
      .keyBy(byKey)
      .process('timers', { onRecord: (ctx) => ctx.timers.set('t', { eventTime: 5 }), onTimer() {} });
    const run = testJob(app);
    await run.push('in', [at('a', 1)]);
    expect(run.deadLetters()[0]?.error.message).toContain('is not fed by a source with eventTime');
  });
});

describe('chained steps', () => {
  test.for([undefined, 1, 2])(
    'windows of windows, with a new key in between, lose nothing (seed %s)',
    async (crashSeed) => {
      const app = job('time');
      const perUser = timed(app).keyBy(byKey).window(tumbling('1s')).aggregate('per-user', count());
      const perTeam = perUser
        .keyBy(({ key }) => key[0])
        .window(tumbling('10s'))
        .aggregate(
          'per-team',
          sum(({ value }) => value),
        );
      collect(perTeam);
      const run = testJob(app, { crashSeed });
      const records = Array.from({ length: 2000 }, (_, n) => at(`${n % 2 ? 'x' : 'y'}${n % 37}`, n * 10));
      await run.push('in', records.slice(0, 1000));
      expect(newWindows(run)).toEqual([]);
      await run.push('in', records.slice(1000));
      expect(newWindows(run)).toEqual(['x [0, 10000) 500', 'y [0, 10000) 500']);
      await run.end();
      expect(newWindows(run)).toEqual(['x [10000, 20000) 500', 'y [10000, 20000) 500']);
      expect([run.lateRecords, run.storedFields]).toEqual([0, 0]);
    },
  );

  test('a key that waits for a retry holds back the watermark of the next step', async () => {
    const app = job('time');
    const checked = timed(app)
      .keyBy(byKey)
      .process('check', {
        emits: typed<Event>(),
        onRecord(ctx, record) {
          if (ctx.key === 'flaky' && ctx.attempt < 3) throw new Error('Not yet.');
          ctx.emit({ ...record, key: 'all' });
        },
      });
    collect(checked.keyBy(byKey).window(tumbling('10s')).aggregate('count', count()));
    const run = testJob(app);
    await run.push('in', [at('flaky', 1000), at('a', 2000), at('a', 50_000)]);
    expect(newWindows(run)).toEqual([]);
    await run.advanceTime('1s');
    expect(newWindows(run)).toEqual(['all [0, 10000) 2']);
  });
});

describe('cycles', () => {
  interface Ball extends Event {
    hops: number;
  }

  /** Passes a ball on until its hops are used up, and counts the balls that it has had by the end of the input. */
  const player = (name: string) =>
    actor(name, {
      state: { touches: value(0) },
      emits: typed<Ball>(),
      handlers: {
        catch(ctx, ball: Ball) {
          ctx.state.touches.update((touches) => touches + 1);
          ctx.timers.set('whistle', { eventTime: Infinity });
          if (ball.hops > 0) ctx.emit({ ...ball, hops: ball.hops - 1 });
        },
      },
      onTimer: (ctx) => ctx.emit({ key: `${name} had ${ctx.state.touches.get()}`, time: 0, hops: -1 }),
    });

  test.for([undefined, 1])(
    'event time goes round a cycle of two actors, and the input still ends (seed %s)',
    async (crashSeed) => {
      const [ping, pong] = [player('ping'), player('pong')];
      const app = job('time', { actors: [pong, ping], keyGroups: 8 });
      const inPlay = (from: typeof ping) => app.outputOf(from).filter(({ hops }) => hops >= 0);
      inPlay(pong).keyBy(byKey).sendTo(ping, 'catch');
      inPlay(ping).keyBy(byKey).sendTo(pong, 'catch');
      timed<Ball>(app).keyBy(byKey).sendTo(ping, 'catch');
      collect(inPlay(pong).keyBy(byKey).window(tumbling('10s')).aggregate('returns', count()));
      const all = app.outputOf(ping).union(app.outputOf(pong));
      collect(all.filter(({ hops }) => hops < 0).map(byKey), 'touches');

      const run = testJob(app, { crashSeed });
      await run.push('in', [{ key: 'a', time: 1000, hops: 6 }]);
      await run.advanceWatermark('in', 9999);
      expect(newWindows(run)).toEqual(['a [0, 10000) 3']);
      await run.end();
      expect(run.output('touches').sort()).toEqual(['ping had 4', 'pong had 3']);
      expect(run.deadLetters()).toEqual([]);
    },
  );
});

describe('bad timestamps', () => {
  test.for<[unknown, string]>([
    [undefined, 'The time is missing (undefined).'],
    [null, 'The time is missing (null).'],
    [Number.NaN, 'NaN is not a time.'],
    [Infinity, 'Infinity is not a time.'],
    ['soon', "'soon'"],
    [new Date(Number.NaN), 'Invalid Date is not a time.'],
    [{ seconds: 5 }, '{ seconds: 5 } is not a time'],
    [1e18, '1000000000000000000 is beyond the range of dates'],
  ])('%s is a dead letter that names it, and its neighbours are counted', async ([time, message]) => {
    const run = counting();
    await run.push('in', [at('a', 1), { key: 'a', time }, at('a', 2)]);
    await run.end();
    expect(newWindows(run)).toEqual(['a [0, 10000) 2']);
    expect(run.deadLetters()).toMatchObject([
      {
        operator: 'in',
        place: expect.stringContaining('record 2'),
        error: { message: expect.stringContaining(message) },
      },
    ]);
  });

  test('a record that eventTime.of throws on is a dead letter too', async () => {
    const run = counting();
    await run.push('in', [null]);
    expect(run.deadLetters()).toMatchObject([{ operator: 'in', value: null, error: { name: 'TypeError' } }]);
  });

  test('numbers, Dates and text in a zone mean the same moment', async () => {
    const run = counting({ zone: 'Asia/Kolkata' });
    const times = [5000, 5000n, new Date(5000), '1970-01-01T00:00:05Z', '1970-01-01 05:30:05'];
    await run.push(
      'in',
      times.map((time) => ({ key: 'a', time })),
    );
    await run.end();
    expect(newWindows(run)).toEqual(['a [0, 10000) 5']);
  });

  test('one event dated tomorrow is reported, and the ten right ones after it are counted', async () => {
    const now = Date.UTC(2025, 0, 1);
    const run = counting({ maxFuture: '1h' }, { now });
    const outlier = at('a', now + 86_400_000);
    await run.push('in', [outlier, ...Array.from({ length: 10 }, (_, n) => at('a', now + n))]);
    await run.end();
    expect(newWindows(run)).toEqual([`a [${now}, ${now + 10_000}) 10`]);
    expect(run.deadLetters()).toMatchObject([
      { value: outlier, error: { message: expect.stringContaining('maxFuture') } },
    ]);
  });

  test('times that look like seconds get one warning, and are right once the unit is declared', async () => {
    const [assumed, declared] = [counting(), counting({ unit: 's' })];
    for (const run of [assumed, declared]) {
      await run.push('in', [at('a', 1_700_000_000), at('a', 1_700_000_120)]);
      await run.end();
    }
    expect(assumed.warnings).toEqual([expect.stringMatching(/'in', such as 1700000000, look like seconds/)]);
    expect(declared.warnings).toEqual([]);
    expect(newWindows(declared)).toEqual(['a [1700000000000, 1700000010000) 1', 'a [1700000120000, 1700000130000) 1']);
  });

  test.for<[object, string]>([
    [{ outOfOrder: -1 }, "The eventTime.outOfOrder of the source 'in' is -1, but it cannot be negative."],
    [{ idleAfter: 0 }, 'must be at least 1 ms'],
    [{ maxDrift: 'long' }, 'is not a duration'],
    [{ unit: 'minutes' }, "The unit of the source 'in' is 'minutes'"],
    [{ of: 'time' }, 'must be a function'],
    [{ idle: '1s' }, "has no option 'idle'"],
  ])('the option %o fails when the job is built', ([options, message]) => {
    expect(() => counting(options)).toThrow(message);
  });

  test('an event-time window on input without event time fails when the job is built', () => {
    const error = "The window 'count' needs event time, but its input has none";
    const mixed = job('time');
    const keyed = timed(mixed, 'with').union(untimed<Event>(mixed, 'without')).keyBy(byKey);
    expect(() => keyed.window(tumbling('1s')).aggregate('count', count())).toThrow(error);

    const unfed = actor('unfed', { handlers: {}, emits: typed<Event>() });
    const app = job('time', { actors: [unfed] });
    app.outputOf(unfed).keyBy(byKey).window(tumbling('1s')).aggregate('count', count());
    expect(() => testJob(app)).toThrow(error);
  });
});
