import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Redis } from 'ioredis';
import {
  combine,
  count,
  countWindow,
  distinctCount,
  evictors,
  type JobSummary,
  job,
  session,
  sliding,
  topN,
  triggers,
  tumbling,
  type WindowResult,
} from 'keyloom';
import { describe, expect, test } from 'vitest';
import { Keys } from '../../../src/storage/redis/keys.js';
import { testData } from '../../support/data.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { metric } from '../../support/metrics.js';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { Fleet } from '../../support/workers.js';
import { byKey } from '../parts.js';
import realDataJob from './real-data-job.js';
import { type Reading, valueOfReading, values } from './rig.js';

/** The kinds of table that a job has in Redis: state, and the indexes of its timers. */
async function storedTables(redis: Redis, jobName: string): Promise<string[]> {
  const keys = new Keys(jobName);
  const names = (await redis.keys('*')).flatMap((key) => keys.parseTable(key)?.table ?? []);
  return [...new Set(names)].sort();
}

test('state and timers leave Redis when their windows close, while the job runs on', async () => {
  const { redis, start } = await stage();
  const input: Reading[] = Array.from({ length: 3000 }, (_, n) => ({ key: `k${n % 20}`, time: n * 7, value: n % 97 }));
  const app = job('closing', { keyGroups: 8 });
  const keyed = app
    .source('in', arraySource({ only: input }, { bounded: false }), {
      eventTime: { of: ({ time }) => time, outOfOrder: '1m', unit: 'ms' },
    })
    .filter(({ key }) => key !== 'tick')
    .keyBy(byKey);
  const large = combine({ distinct: distinctCount(valueOfReading), top: topN(40, valueOfReading) });
  const steps = {
    sliding: keyed.window(sliding('2s', 100)).allowedLateness('1m').aggregate('sliding', count()),
    tumbling: keyed.window(tumbling('10s')).aggregate('tumbling', large),
    session: keyed.window(session('1s')).process('session', values),
    triggered: keyed
      .window(session(100))
      .trigger(triggers.early({ every: '1h', time: 'processing-time' }))
      .evictor(evictors.count(2))
      .aggregate('triggered', count()),
    join: keyed.windowJoin('join', keyed, tumbling(200), (left, right) => left.value + right.value),
  };
  const sessions = arraySink<WindowResult<number[]>>('on-commit');
  steps.session.sink('sessions', sessions);
  keyed.window(countWindow(10)).process('count', values);
  keyed.window(tumbling(50, { time: 'processing-time' })).aggregate('by-clock', count());
  await start(app);

  const client = redis.client();
  const whileOpen = ['state', 'by-clock', ...Object.keys(steps).map((id) => `by-event-time:${id}`)].sort();
  await until(async () => String(await storedTables(client, 'closing')) === String(whileOpen), 'open windows');
  input.push({ key: 'tick', time: 1e6, value: 0 });
  await until(() => sessions.records.length === 20, 'the sessions');
  await until(async () => (await storedTables(client, 'closing')).length === 0, 'state and timers to go');
  expect(sessions.records.map(({ value }) => value.length)).toEqual(Array(20).fill(150));
});

test('a job with open windows restarts with a new lateness, but not with a new size', async () => {
  const { redis, start } = await stage();
  const input: Reading[] = [{ key: 'k', time: 1, value: 1 }];
  const results = arraySink<WindowResult<number>>('on-commit');
  const version = (size: number, lateness: number) => {
    const app = job('changing', { keyGroups: 2 });
    app
      .source('in', arraySource({ only: input }, { bounded: false }), {
        eventTime: { of: ({ time }) => time, unit: 'ms' },
      })
      .keyBy(byKey)
      .window(tumbling(size))
      .allowedLateness(lateness)
      .aggregate('w', count())
      .sink('out', results);
    return app;
  };
  const first = await start(version(10, 0));
  const client = redis.client();
  await until(async () => (await storedTables(client, 'changing')).includes('state'), 'an open window');
  await first.stop();

  await expect(start(version(20, 0))).rejects.toThrow(/'w'.*windows of 10 ms.*windows of 20 ms/);
  input.push({ key: 'k', time: 12, value: 1 }, { key: 'k', time: 2, value: 1 });
  await start(version(10, 5));
  await until(() => results.records.length === 2, 'two results');
  expect(results.records.map(({ timing, value }) => `${timing} ${value}`)).toEqual(['on-time 1', 'late 2']);
});

describe.skipIf(!testData)('the known totals of the real data', () => {
  function expectFigures(out: string, summary: JobSummary): void {
    const read = <V = number>(name: string): WindowResult<V>[] =>
      readdirSync(join(out, name))
        .filter((file) => /^[^.].*\.jsonl$/.test(file))
        .flatMap((file) =>
          readFileSync(join(out, name, file), 'utf8')
            .trimEnd()
            .split('\n'),
        )
        .map((line) => JSON.parse(line));
    const totals = (windows: { key: string; value: number }[]) => ({
      windows: windows.length,
      keys: new Set(windows.map(byKey)).size,
      total: windows.reduce((total, { value }) => total + value, 0),
      largest: Math.max(...windows.map(({ value }) => value)),
    });
    const part = (name: 'edits' | 'added') =>
      read<Record<typeof name, number>>('user-sessions').map(({ key, value }) => ({ key, value: value[name] }));

    expect(totals(part('edits'))).toEqual({ windows: 16_097, keys: 10_531, total: 39_244, largest: 3385 });
    expect(totals(part('added')).total).toBe(9_385_573);
    expect(totals(read('user-hours'))).toMatchObject({ windows: 16_999, total: 39_244 });
    expect(totals(read('channel-hours'))).toMatchObject({ windows: 5500, total: 6 * 39_244 });
    expect(totals(read('channel-hours').filter(({ key }) => key === '#en.wikipedia')).total).toBe(6 * 11_549);

    expect(totals(read('client-sessions'))).toMatchObject({ windows: 1084, keys: 881, total: 4775 });
    const minutes = read('client-minutes');
    expect(totals(minutes)).toEqual({ windows: 1460, keys: 881, total: 4775, largest: 129 });
    expect(totals(minutes.filter(({ value }) => value >= 30))).toMatchObject({ windows: 26, keys: 14 });
    expect([read('strict-late').length, totals(read('strict-minutes')).total]).toEqual([4, 4771]);
    expect(summary).toMatchObject({ lateRecords: 4, deadLetters: 0 });
  }

  test('come out with one worker', async () => {
    const { redis, start } = await stage();
    const params = { out: scratch(), gate: join(scratch(), 'gate') };
    writeFileSync(params.gate, 'Infinity');
    const worker = await start(realDataJob(params));
    expectFigures(params.out, await worker.finished);
    expect(await storedTables(redis.client(), 'real-data')).toEqual([]);
  });

  test('come out with three workers, each of which is killed while windows are open', {
    timeout: 600_000,
  }, async () => {
    const { redis, checkpoints } = await stage();
    const params = { out: scratch(), gate: join(scratch(), 'gate') };
    const module = new URL('./real-data-job.ts', import.meta.url);
    const fleet = new Fleet({ job: module, params, redis: redis.url, checkpoints, lease: 1000, port: 0 });
    await fleet.add(3);
    for (const records of [2000, 15_000, 30_000]) {
      const victim = fleet.workers[0]!;
      await until(() => metric(victim, 'keyloom_key_groups'), 'the worker to own key groups');
      const before = await metric(victim, 'keyloom_messages_total');
      writeFileSync(params.gate, String(records));
      await until(async () => (await metric(victim, 'keyloom_messages_total')) > before, 'the worker to be at work');
      await fleet.replace(victim);
    }
    expect(await storedTables(redis.client(), 'real-data')).toContain('state');
    writeFileSync(params.gate, 'Infinity');
    expectFigures(params.out, await fleet.finished);
    expect(await storedTables(redis.client(), 'real-data')).toEqual([]);
  });
});
