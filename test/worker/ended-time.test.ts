import { actor, count, type Job, job, type Source, tumbling, value } from 'keyloom';
import { describe, expect, test } from 'vitest';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { type Stage, stage } from '../support/running.js';
import { until } from '../support/until.js';

const card = actor('card', {
  state: { recent: value(0) },
  handlers: {
    seen(ctx, time: number) {
      ctx.state.recent.update((n) => n + 1);
      ctx.timers.set('expire', { eventTime: time + 1000 });
    },
  },
  onTimer: (ctx) => ctx.state.recent.clear(),
});

const history = arraySource({ old: [1] });
const live = arraySource({ now: [10, 11, 12] }, { bounded: false });
const ENDED = /has more to read, but time has ended for .*--drain.*--fresh/;

function streamOf(sources: Record<string, Source<number>>, timed = true) {
  const app = job('cards', { keyGroups: 2, actors: [card], checkpoint: { every: 100 } });
  const [first, ...rest] = Object.entries(sources).map(([id, source]) =>
    app.source(id, source, timed ? { eventTime: { of: (time) => time } } : {}),
  );
  return { app, keyed: rest.reduce((all, next) => all.union(next), first!).keyBy(() => 'ann') };
}

function cards(sources: Record<string, Source<number>>): Job {
  const { app, keyed } = streamOf(sources);
  keyed.sendTo(card, 'seen');
  return app;
}

async function finish(on: Stage, app: Job): Promise<void> {
  const worker = await on.start(app);
  await worker.finished;
  await worker.stop();
}

describe('once a job has read all its input', () => {
  test('a live or bounded source is refused with nothing changed, also from a savepoint, and a drained savepoint is a way on', async () => {
    const on = await stage();
    await finish(on, cards({ history }));
    for (const sources of [
      { history, live },
      { history, more: arraySource({ other: [5] }) },
      { history: arraySource({ old: [1], now: [10] }, { bounded: false }) },
    ] as Record<string, Source<number>>[]) {
      await expect(on.start(cards(sources))).rejects.toThrow(ENDED);
    }

    const earlier = await on.start(cards({ history }));
    expect(await earlier.finished).toMatchObject({ alreadyFinished: true });
    const client = await on.connect('cards');
    const finished = await client.savepoint();
    const { location } = await client.stopWithSavepoint({ drain: true });
    await earlier.stopped;
    await expect(on.start(cards({ history, live }), { from: finished.location, fresh: true })).rejects.toThrow(ENDED);
    // Without fresh, this only works while the job is still the one that was stopped.
    await on.start(cards({ history, live }), { from: location });
    await until(async () => (await client.state(card, 'ann')).recent === 3, 'three records whose timer has not fired');
  });

  test('a live source is refused behind a step that does not mind time, and for windows without event time', async () => {
    const windows = (sources: Record<string, Source<number>>, timed: boolean): Job => {
      const { app, keyed } = streamOf(sources, timed);
      keyed
        .reduce('last', (_, next) => next)
        .keyBy(() => 'all')
        .window(tumbling('1h', { time: timed ? 'event-time' : 'processing-time' }))
        .aggregate('hourly', count())
        .sink('out', arraySink());
      return app;
    };
    for (const timed of [true, false]) {
      const on = await stage();
      await finish(on, windows({ history }, timed));
      await expect(on.start(windows({ history, live }, timed))).rejects.toThrow(/ended for the window 'hourly'/);
    }
  });

  test('a live source may join steps to which time means nothing', async () => {
    const on = await stage();
    const out = arraySink<number>();
    const sums = (sources: Record<string, Source<number>>): Job => {
      const { app, keyed } = streamOf(sources);
      keyed.reduce('sum', (sum, next) => sum + next).sink('out', out);
      return app;
    };
    await finish(on, sums({ history }));
    await on.start(sums({ history, live }));
    await until(() => out.records.length === 4, 'all sums');
    expect(out.records).toEqual([1, 11, 22, 34]);
  });
});
