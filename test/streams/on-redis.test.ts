import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  count,
  type Job,
  job,
  map,
  type Source,
  type SourceOptions,
  session,
  tumbling,
  typed,
  type WindowResult,
} from 'keyloom';
import { describe, expect, test } from 'vitest';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { Fleet } from '../support/workers.js';
import { type Enriched, FACTORS, RECORDS } from './enriching-job.js';
import { at, byKey, type Event } from './parts.js';

const newJob = (): Job => job('steps', { keyGroups: 8, checkpoint: false });
const of = ({ time }: Event): number => time;

/** Runs `before` ahead of each read, with the split and how many records it has given. */
function paced<T>(source: Source<T, number>, before: (split: string, given: number) => unknown): Source<T, number> {
  return {
    ...source,
    async open(split, from, context) {
      const reader = await source.open(split, from, context);
      let given = from ?? 0;
      return {
        ...reader,
        async read() {
          await before(split, given);
          const batch = await reader.read();
          given = batch?.position ?? given;
          return batch;
        },
      };
    },
  };
}

async function counting(
  source: Source<Event>,
  eventTime: SourceOptions<Event>['eventTime'],
  windows = tumbling('10s'),
) {
  const app = newJob();
  const [out, late] = [arraySink<WindowResult<number>>(), arraySink<Event>()];
  const counts = app.source('in', source, { eventTime }).keyBy(byKey).window(windows).aggregate('count', count());
  counts.sink('out', out);
  counts.late().sink('late', late);
  const worker = await (await stage()).start(app);
  const results = async (length: number): Promise<WindowResult<number>[]> => {
    await until(() => out.records.length >= length, `${length} windows`);
    return out.records;
  };
  return { worker, results, late: late.records };
}

describe('quiet splits', () => {
  test('an empty split goes idle, and its records count again when it wakes', async () => {
    const splits = { empty: [] as Event[], busy: [at('a', 1000), at('a', 20_000)] };
    const { results, late } = await counting(arraySource(splits, { bounded: false }), { of, idleAfter: '200ms' });
    expect(await results(1)).toMatchObject([{ start: 0, end: 10_000, value: 1 }]);

    splits.empty.push(at('a', 5000), at('a', 21_000), at('a', 30_000));
    expect((await results(2))[1]).toMatchObject({ start: 20_000, value: 2 });
    await until(() => late.length > 0, 'the late record');
    expect(late).toEqual([at('a', 5000)]);
  });

  test('a split that is slow to give its unread records is not idle', async () => {
    const splits = { slow: [at('a', 2000), at('a', 20_000)], fast: [at('a', 1000), at('a', 20_000)] };
    let fastReads = 0;
    const source = paced(arraySource(splits, { bounded: false }), (split) =>
      // Each of the fast split's empty reads takes 10 ms, so this is many times idleAfter.
      split === 'fast' ? fastReads++ : until(() => fastReads > 80, 'the fast split to be long quiet'),
    );
    const { results } = await counting(source, { of, idleAfter: '50ms' });
    expect(await results(1)).toMatchObject([{ start: 0, value: 2 }]);
  });

  test('the clock closes a session when all input is quiet, and not before its gap has passed', async () => {
    const source = arraySource({ only: [at('a', 1000), at('a', 1200)] }, { bounded: false });
    const began = performance.now();
    const { results } = await counting(source, { of, closeQuietAfter: '100ms' }, session('1s'));
    expect(await results(1)).toMatchObject([{ start: 1000, end: 2200, value: 2 }]);
    expect(performance.now() - began).toBeGreaterThan(950);
  });

  test('ingestion time closes its windows without further records', async () => {
    const source = arraySource({ empty: [], one: [at('a', 0), at('a', 0)] }, { bounded: false });
    const began = Date.now();
    const { results } = await counting(source, 'ingestion', tumbling('200ms'));
    const [window] = await results(1);
    expect(window).toMatchObject({ value: 2 });
    expect(window!.end).toBeGreaterThan(began);
  });
});

test('maxDrift keeps a fast split close to a slow one, and changes no result', async () => {
  const [SECONDS, BATCH, DRIFT] = [120, 5, 20];
  const events = Array.from({ length: SECONDS }, (_, second) => at('a', second * 1000));

  async function greatestLead(maxDrift: number | undefined): Promise<number> {
    const given = { fast: 0, slow: 0 };
    let lead = 0;
    const source = paced(arraySource({ fast: events, slow: events }, { batch: BATCH }), async (split, records) => {
      given[split as keyof typeof given] = records;
      lead = Math.max(lead, given.fast - given.slow);
      if (split !== 'slow') return;
      if (maxDrift === undefined) await until(() => given.fast === SECONDS, 'the fast split to run ahead');
      else await sleep(30);
    });
    const { worker, results } = await counting(source, { of, maxDrift });
    expect(await worker.finished).toMatchObject({ lateRecords: 0 });
    expect((await results(SECONDS / 10)).map(({ value }) => value)).toEqual(Array(SECONDS / 10).fill(20));
    return lead;
  }

  expect(await greatestLead(undefined)).toBe(SECONDS);
  // The slow split's count is taken before its reads, so it lags by one batch.
  expect(await greatestLead(DRIFT * 1000)).toBeLessThanOrEqual(DRIFT + BATCH);
});

describe('broadcast state', () => {
  function checking(rules: Source<string>, records: Source<number>) {
    const app = newJob();
    const out = arraySink<string>();
    const broadcast = app.source('rules', rules).broadcast({
      state: { words: map<string, boolean>() },
      onRecord: (ctx, word) => ctx.state.words.set(word, true),
    });
    app
      .source('in', records)
      .keyBy((n) => n)
      .process('check', {
        broadcast,
        emits: typed<string>(),
        onRecord: (ctx) => ctx.emit(`${ctx.broadcast.words.size()} rules`),
      })
      .sink('out', out);
    return { app, seen: out.records };
  }
  const numbers = (): number[] => Array.from({ length: 100 }, (_, n) => n);

  test('bounded rules are read to their end before the first record, however slow they are', async () => {
    const rules = paced(arraySource({ one: ['a', 'b', 'c'], two: ['d'] }, { batch: 1 }), () => sleep(150));
    const { app, seen } = checking(rules, arraySource({ all: numbers() }));
    const { start } = await stage();
    await (await start(app)).finished;
    expect(seen).toEqual(Array(100).fill('4 rules'));
  });

  test('rules change while the job runs, and outlive its worker', async () => {
    const [rules, records] = [{ all: [] as string[] }, { all: numbers() }];
    const unbounded = { bounded: false };
    const { app, seen } = checking(arraySource(rules, unbounded), arraySource(records, unbounded));
    const { start } = await stage();
    const first = await start(app);
    await until(() => seen.length === 100, 'the records before any rule');
    expect(new Set(seen)).toEqual(new Set(['0 rules']));

    rules.all.push('a');
    await until(() => records.all.push(0) && seen.at(-1) === '1 rules', 'the rule to apply');
    await first.stop();
    const total = records.all.push(...numbers());
    await start(app);
    await until(() => seen.length === total, 'the records after the restart');
    expect(seen.slice(-100)).toEqual(Array(100).fill('1 rules'));
  });
});

test.for([true, false])(
  'calls that are pending when a worker is killed give one result each (ordered: %s)',
  async (ordered) => {
    const dir = scratch();
    const { redis, checkpoints } = await stage();
    const job = new URL('./enriching-job.ts', import.meta.url);
    const fleet = new Fleet({
      job,
      params: { dir, ordered },
      redis: redis.url,
      checkpoints,
      lease: '1s',
    });
    await fleet.add(2);
    const held = (): string[] => readFileSync(join(dir, 'held'), 'utf8').trim().split('\n');
    await until(() => held().length >= RECORDS / 100, 'the held calls');
    await fleet.workers.find(({ child }) => String(child.pid) === held().at(-1))!.kill();
    writeFileSync(join(dir, 'go'), '');
    expect(await fleet.finished).toMatchObject({ deadLetters: 0 });

    const results = readdirSync(join(dir, 'out'))
      .filter((name) => name.endsWith('.jsonl'))
      .flatMap((name) =>
        readFileSync(join(dir, 'out', name), 'utf8')
          .trim()
          .split('\n'),
      )
      .map((line): Enriched => JSON.parse(line))
      .sort((a, b) => a.n - b.n);
    expect(results).toEqual(
      Array.from({ length: RECORDS }, (_, n) => ({
        n,
        product: n * FACTORS[n % FACTORS.length]!,
        place: ordered ? n : expect.any(Number),
        behindWatermark: false,
      })),
    );
    expect(results.every(({ n, place }) => n === place)).toBe(ordered);
    expect(held().length).toBeGreaterThan(RECORDS / 100);
  },
);
