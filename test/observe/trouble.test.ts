import { setTimeout as sleep } from 'node:timers/promises';
import {
  actor,
  type Client,
  connect,
  count,
  type Finding,
  type Job,
  type JobOptions,
  type JobStatus,
  job,
  type Source,
  start,
  TerminalError,
  tumbling,
  type Worker,
} from 'keyloom';
import { beforeAll, expect, test } from 'vitest';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { startRedis } from '../support/redis.js';
import { until } from '../support/until.js';
import { findingOf, flowing, SAFE_REDIS, statusWhere } from './flowing.js';

// These troubles take seconds to build up, and little processor time, so the jobs run side by side.

const forever = { attempts: Infinity, delay: 20, maxDelay: 200 };
const eventTime = { of: ({ time }: { time: number }) => time };
const never = () => new Promise<never>(() => {});
const fail = (message: string): never => {
  throw new Error(message);
};
const nodeOf = ({ nodes }: JobStatus, id: string) => nodes.find((node) => node.id === id)!;

/** About 100 records a second, from a reader that sleeps for them and says nothing of its lag or of having caught up. */
const sleeping: Source<number, number> = {
  bounded: false,
  splits: async () => ['only'],
  open: async (_, position = 0) => ({
    async read() {
      await sleep(100);
      return { records: Array.from({ length: 10 }, () => position++), position };
    },
    close: async () => {},
  }),
};

const teller = actor('teller', {
  handlers: {
    refuse() {
      throw new TerminalError('Not enough money.');
    },
  },
});
let isMended = false;

const jobs: Record<string, [JobOptions, (app: Job) => unknown]> = {
  throwing: [
    {},
    (app) =>
      app
        .source('in', arraySource({ only: ['ann'] }, { bounded: false }))
        .keyBy((name) => name)
        .process('charge', {
          retry: forever,
          onRecord: () => void (isMended || fail('postgres://app:secret@db/orders is down')),
        }),
  ],
  'throwing-timer': [
    {},
    (app) =>
      app
        .source('in', arraySource({ only: ['ann'] }, { bounded: false }))
        .keyBy((name) => name)
        .process('remind', {
          retry: forever,
          onRecord: (ctx) => ctx.timers.set('soon', { after: 1 }),
          onTimer: () => fail('no mail server'),
        }),
  ],
  'throwing-call': [
    {},
    (app) =>
      app
        .source('in', arraySource({ only: [1] }, { bounded: false }))
        .mapAsync('lookup', async () => fail('no answer'), { retry: forever }),
  ],
  'dead-letters': [
    {},
    (app) => {
      const numbers = app.source(
        'in',
        flowing((n) => (n < 40 ? n : undefined)),
      );
      numbers.map((n) => fail(`cannot map ${n}`));
      numbers
        .keyBy((n) => n)
        .process('parse', {
          retry: { attempts: 2, delay: 1 },
          onRecord: (_, n) => fail(n % 10 === 9 ? 'a rare one' : `order ${n} has no amount`),
        });
    },
  ],
  'failing-results': [
    {},
    (app) =>
      app
        .source(
          'in',
          flowing((n) => (n < 500 ? { time: 1.7e12 + n * 10 } : undefined), { batch: 100 }),
          { eventTime },
        )
        .keyBy(() => 'all')
        .window(tumbling('1s'))
        .aggregate('per-second', count())
        .map(() => fail('cannot format')),
  ],
  'slow-keys': [
    {},
    (app) =>
      app
        .source('in', sleeping)
        .keyBy((n) => n % 50)
        .process('quick', { onRecord: (ctx, n) => ctx.emit(n) })
        .keyBy((n) => n % 10)
        .process('enrich', { onRecord: () => sleep(1000) }),
  ],
  burst: [
    {},
    (app) =>
      app
        .source('in', arraySource({ only: Array.from({ length: 1000 }, (_, n) => n) }, { bounded: false }))
        .keyBy((n) => n % 4)
        .process('work', { onRecord: () => sleep(400) }),
  ],
  patient: [
    { actors: [teller] },
    (app) =>
      app
        .source('in', arraySource({ only: [1, 2] }, { bounded: false }))
        .keyBy((n) => n)
        .process('think', { timeout: '1h', onRecord: never }),
  ],
  'empty-live': [
    {},
    (app) => {
      const history = app.source('history', arraySource({ only: [{ time: 1.7e12 }, { time: 1.7e12 + 600_000 }] }), {
        eventTime,
      });
      const live = app.source('live', arraySource<{ time: number }>({ only: [] }, { bounded: false }), { eventTime });
      history
        .union(live)
        .keyBy(() => 'all')
        .window(tumbling('1m'))
        .aggregate('per-minute', count());
    },
  ],
  'filled-by-a-key': [
    { maxBacklogBytes: 16 * 1024, maxHeldBytes: 0 },
    (app) =>
      app
        .source(
          'in',
          flowing((n) => ({ user: n % 2 ? 'bad' : `user-${n % 20}`, text: 'x'.repeat(200) })),
        )
        .keyBy(({ user }) => user)
        .process('profile', {
          retry: forever,
          maxWaitingBytes: 2 ** 30,
          onRecord: (ctx) => void (ctx.key === 'bad' && fail('no such user')),
        }),
  ],
  'unopened-sink': [{}, (app) => app.source('in', sleeping).sink('db', { delivery: 'on-commit', open: never })],
  'hanging-source': [
    {},
    (app) =>
      app
        .source('in', {
          bounded: false,
          splits: async () => ['only'],
          open: async () => ({ read: never, lag: async () => ({ amount: 5, unit: 'records' }), close: async () => {} }),
        })
        .sink('out', arraySink('on-commit')),
  ],
  'unlisted-source': [
    {},
    (app) => {
      let listings = 0;
      const splits = async () => (listings++ < 2 ? ['only'] : fail('access denied'));
      app.source('in', { ...sleeping, splits, discoverEvery: 100 }).sink('out', arraySink('on-commit'));
    },
  ],
};

const clients: Record<string, Client> = {};
const workers: Record<string, Worker> = {};
const logged: Record<string, string[]> = {};
/** The findings that the jobs which are in no trouble have had, until they are 13 s old. */
let falseAlarms: Promise<Finding[]>;

beforeAll(async () => {
  const redis = await startRedis(SAFE_REDIS);
  for (const [name, [options, build]] of Object.entries(jobs)) {
    const app = job(name, { keyGroups: 4, checkpoint: false, ...options });
    build(app);
    logged[name] = [];
    const say = (message: string): void => void logged[name]!.push(message);
    const port = name === 'throwing' ? 0 : undefined;
    workers[name] = await start(app, { redis: redis.url, port, log: { info: say, warn: say, error: say } });
    clients[name] = await connect(name, { redis: redis.url });
  }
  const watch = async (name: string): Promise<Finding[]> => {
    const seen: Finding[] = [];
    await statusWhere(clients[name]!, 'a long watch', ({ findings, workers: [worker] }) => {
      seen.push(...findings);
      return worker!.reportedAt > worker!.startedAt + 13_000;
    });
    return seen;
  };
  await Promise.allSettled(Array.from({ length: 30 }, () => clients.patient!.call(teller, 'ann').refuse()));
  falseAlarms = Promise.all(['burst', 'patient'].map(watch)).then((each) => each.flat());
  falseAlarms.catch(() => {});
  return async () => {
    await Promise.all(Object.values(clients).map((client) => client.close()));
    await Promise.all(Object.values(workers).map((worker) => worker.stop({ timeout: 100 })));
    await redis.stop();
  };
});

test('a handler that always throws is in the findings, the key report, the metrics and the log, until it is mended', async () => {
  const client = clients.throwing!;
  const { status } = await findingOf(client, 'failing-step', 'charge');
  const { findings } = await statusWhere(client, 'the key', (status) => nodeOf(status, 'charge').failingKeys);
  expect(findings).toMatchObject([
    {
      severity: 'critical',
      title: "The key 'ann' keeps failing in 'charge'.",
      detail: expect.stringContaining('db/orders is down'),
    },
  ]);
  expect(JSON.stringify(status)).not.toContain('secret');
  expect((await client.inspect('charge', 'ann')).retry!.error!.message).toContain('db/orders is down');
  expect(await metric(workers.throwing!, 'keyloom_failing_keys')).toBe(1);
  expect(await metric(workers.throwing!, 'keyloom_oldest_waiting_seconds')).toBeGreaterThan(1);
  expect(logged.throwing!.filter((line) => line.includes('is down'))).toEqual([
    expect.stringMatching(/in 'charge' failed, to be retried\. The (commonest )?error \(key 'ann'\): postgres/),
  ]);
  isMended = true;
  await statusWhere(client, 'the key to go on', (status) => nodeOf(status, 'charge').failingKeys === null);
});

test.each([
  ['throwing-timer', 'remind', "The key 'ann' keeps failing in 'remind'.", 'no mail server'],
  ['throwing-call', 'lookup', "A record keeps failing in 'lookup'.", 'no answer'],
])('so is the failure in the job %s', async (name, step, title, error) => {
  const { findings } = await statusWhere(clients[name]!, 'a failing key', (status) => nodeOf(status, step).failingKeys);
  expect(findings).toMatchObject([{ severity: 'critical', title, detail: expect.stringContaining(error) }]);
});

test('a step and a source that give up every record are named with their commonest errors', async () => {
  const { findings } = await statusWhere(clients['dead-letters']!, 'all letters', (status) =>
    status.nodes.every(({ deadLetters }) => deadLetters === 40 && status.deadLetters === 80),
  );
  expect(findings).toMatchObject([
    { kind: 'dead-letters', severity: 'critical', node: 'in', detail: expect.stringContaining('cannot map') },
    {
      severity: 'critical',
      title: "100% of the work of the step 'parse' ends as dead letters.",
      detail: expect.stringMatching(/order \d+ has no amount/),
    },
  ]);
});

test('so is a window whose few results all fail', async () => {
  const finding = await findingOf(clients['failing-results']!, 'dead-letters', 'per-second');
  expect(finding).toMatchObject({ severity: 'critical', detail: expect.stringContaining('cannot format') });
});

test('a key whose retries have filled the job is named with its error, and nobody is told to add workers', async () => {
  const { findings } = await statusWhere(clients['filled-by-a-key']!, 'a full job without traffic', (status) => {
    return nodeOf(status, 'in').backpressure > 0.9 && status.hotKeys.length === 0;
  });
  const named = { title: expect.stringContaining("'bad'"), detail: expect.stringContaining('no such user') };
  expect(findings).toMatchObject([
    { kind: 'failing-step', severity: 'critical', ...named },
    { kind: 'hot-key', ...named },
  ]);
  expect(JSON.stringify(findings)).not.toMatch(/add workers/i);
});

test('an empty live source is named when it holds back the windows of history that has ended', async () => {
  const finding = await findingOf(clients['empty-live']!, 'watermark-held', 'live');
  expect(finding.detail).toContain('It has given no record yet');
});

test('a step that awaits for longer than its keys allow is named, and the source that sleeps is not busy', async () => {
  const { status, advice } = await findingOf(clients['slow-keys']!, 'bottleneck', 'enrich');
  expect(advice).toContain('use more keys');
  expect(status.findings.filter(({ node }) => node !== 'enrich')).toEqual([]);
  expect(status.nodes.map(({ progress }) => progress)).toEqual(['keeping-up', 'keeping-up', 'falling-behind']);
  expect(nodeOf(status, 'in').busy).toBeLessThan(0.5);
  await until(() => logged['slow-keys']!.some((line) => line.includes("message for 'enrich' has waited")), 'the log');
});

test('a sink that never opens, a reader that never answers and a listing that fails are named', async () => {
  expect((await findingOf(clients['unopened-sink']!, 'bottleneck', 'db')).severity).toBe('critical');
  expect((await findingOf(clients['hanging-source']!, 'failing-connector', 'in')).title).toContain('does not answer');
  expect((await findingOf(clients['unlisted-source']!, 'failing-connector', 'in')).detail).toContain('access denied');
});

test('a burst that is being worked off, handlers that take long and refused calls raise no alarm', async () => {
  expect(await falseAlarms).toEqual([]);
  const work = nodeOf(await clients.burst!.status(), 'work');
  expect(work.progress).toBe('catching-up');
  expect(work.oldestWaitingMs).toBeGreaterThan(10_000);
});

test('the job whose handler was mended has no finding left', async () => {
  isMended = true;
  await statusWhere(clients.throwing!, 'the findings to go', ({ findings }) => findings.length === 0);
});
