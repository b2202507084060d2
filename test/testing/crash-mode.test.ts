import { actor, count, type Job, job, list, map, type Stream, session, typed, value } from 'keyloom';
import { type TestJob, testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { at, byKey, collect, type Event, timed } from '../streams/parts.js';

const SEEDS = Array.from({ length: 20 }, (_, seed) => seed);

describe('every seed shows up state that is kept outside ctx', () => {
  const leaks: Record<string, (events: Stream<Event>) => Stream<unknown>> = {
    'a counter in a handler'(events) {
      let total = 0;
      return events.keyBy(byKey).process('leak', { onRecord: (ctx) => ctx.emit(++total) });
    },
    'a set of the keys seen'(events) {
      const seen = new Set<string>();
      return events
        .keyBy(byKey)
        .process('leak', { onRecord: (ctx) => seen.has(ctx.key) || ctx.emit(seen.add(ctx.key).size) });
    },
    'the previous record, in an async handler'(events) {
      let previous: Event | undefined;
      return events.keyBy(byKey).process('leak', {
        async onRecord(ctx, event) {
          ctx.emit(previous?.time);
          previous = event;
        },
      });
    },
    'a counter in map'(events) {
      let total = 0;
      return events.map(() => ++total);
    },
  };

  test.for(Object.keys(leaks))('%s', async (name) => {
    const outputOf = async (crashSeed?: number): Promise<unknown[]> => {
      const app = job('leaky', { keyGroups: 4 });
      collect(leaks[name]!(timed(app)));
      const run = testJob(app, { crashSeed });
      await run.push('in', [at('a', 1), at('a', 2)]);
      return run.output('out');
    };
    const calm = await outputOf();
    expect(await outputOf()).toEqual(calm);
    for (const seed of SEEDS) expect(await outputOf(seed), `seed ${seed}`).not.toEqual(calm);
  });
});

describe('a correct job', () => {
  const ledger = actor('ledger', {
    state: { visits: map<string, number>() },
    handlers: {
      record: (ctx, visit: { key: string; value: number }) =>
        ctx.state.visits.set(visit.key, (ctx.state.visits.get(visit.key) ?? 0) + visit.value),
    },
  });

  /** Has state of several kinds, both kinds of timer, retries, dead letters, async work, windows and an actor. */
  function correct(): Job {
    const app = job('correct', { actors: [ledger], keyGroups: 16 });
    const events = timed(app, 'in', { outOfOrder: 20 }).keyBy(byKey);
    const notes = events.process('notes', {
      state: { total: value(0), recent: list<number>({ ttl: '2s' }) },
      emits: typed<Event & { note: string }>(),
      retry: { attempts: 2 },
      onRecord(ctx, event) {
        const total = ctx.state.total.update((sum) => sum + event.time);
        if (event.time % 50 === 0 || (event.time % 7 === 0 && ctx.attempt === 1)) throw new Error('Unlucky.');
        ctx.state.recent.add(event.time);
        ctx.timers.set('clock', { after: '500ms' });
        ctx.timers.set('watermark', { eventTime: event.time + 30 });
        ctx.emit({ ...event, note: `${total} ${ctx.state.recent.size()} ${ctx.messageId}` });
      },
      onTimer: (ctx, { name, time }) => ctx.emit({ key: ctx.key, time, note: `${name} ${ctx.messageId}` }),
    });
    collect(notes.mapAsync('shout', async ({ key, note }) => ({ key, note: note.toUpperCase() })));
    const sessions = events.window(session(25)).aggregate('sessions', count());
    collect(sessions.late(), 'late');
    sessions.keyBy(() => 'all').sendTo(ledger, 'record');
    return app;
  }

  async function play(run: TestJob) {
    for (let batch = 0; batch < 4; batch++) {
      const timeOf = (n: number): number => batch * 100 + n * 4 - ((n * 37) % 97);
      await run.push(
        'in',
        Array.from({ length: 25 }, (_, n) => at(`key-${n % 6}`, timeOf(n))),
      );
      await run.advanceTime('1s');
    }
    await run.end();
    const inKeyOrder = (sink: string) => run.output<Event>(sink).sort((a, b) => a.key.localeCompare(b.key));
    return {
      out: inKeyOrder('out'),
      late: inKeyOrder('late'),
      lateRecords: run.lateRecords,
      letters: run
        .deadLetters()
        .map(({ value }) => JSON.stringify(value))
        .sort(),
      ledger: await run.state(ledger, 'all'),
      storedFields: run.storedFields,
    };
  }

  test('gives the same results under every seed', async () => {
    const app = correct();
    const calm = await play(testJob(app));
    expect([calm.out, calm.late, calm.letters].map(({ length }) => length > 0)).toEqual([true, true, true]);
    for (const crashSeed of SEEDS) {
      const run = testJob(app, { crashSeed });
      expect(await play(run), `seed ${crashSeed}`).toEqual(calm);
      expect(run.crashes).toBeGreaterThan(10);
    }
  });

  test('crashes at the same points for the same seed, and at others for another', async () => {
    const crashesOf = async (crashSeed: number): Promise<number> => {
      const run = testJob(correct(), { crashSeed });
      await play(run);
      return run.crashes;
    };
    expect(await crashesOf(1)).toBe(await crashesOf(1));
    expect(await crashesOf(2)).not.toBe(await crashesOf(1));
  });
});
