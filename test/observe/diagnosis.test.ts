import { once } from 'node:events';
import { mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createConnection, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  actor,
  type Client,
  connect,
  count,
  type Job,
  type JobOptions,
  type JobStatus,
  job,
  type Sink,
  start,
  tumbling,
  value,
} from 'keyloom';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { arraySink } from '../support/memory-connectors.js';
import { startRedis } from '../support/redis.js';
import { stage } from '../support/running.js';
import { startS3 } from '../support/s3.js';
import { until } from '../support/until.js';
import { findingOf, flowing, SAFE_REDIS, statusWhere } from './flowing.js';

const silent = { info() {}, warn() {}, error() {} };
const small: JobOptions = { keyGroups: 8, checkpoint: false };
const numbers = (batch?: number) => flowing((n) => n, { batch });
const eventTime = { of: ({ time }: { time: number }) => time };
const kindsOf = ({ status }: Awaited<ReturnType<typeof findingOf>>): string[] =>
  status.findings.map(({ kind }) => kind);

function sinkThat(write: () => Promise<void>): Sink<unknown> {
  const open = async () => ({
    async write({ chunks }: { chunks: AsyncIterable<unknown> }) {
      for await (const _ of chunks) await write();
    },
    close: async () => {},
  });
  return { delivery: 'on-commit', open };
}

/** One key gets a third of its records, which does no harm while it keeps up. */
function healthyJob(): Job {
  const app = job('healthy', { keyGroups: 16 });
  const clicks = flowing((n) => ({ user: n % 3 ? `user-${n % 40}` : 'busiest', time: Date.now() }), {
    batch: 5,
    splits: ['eu', 'us'],
  });
  const keyed = app.source('in', clicks, { eventTime: { ...eventTime, outOfOrder: '1s' } }).keyBy(({ user }) => user);
  keyed.window(tumbling('1s')).aggregate('per-second', count()).sink('windows', arraySink());
  keyed
    .reduce('latest', (_, click) => click)
    .mapAsync('enrich', async (click) => click)
    .sink('live', arraySink('on-commit'));
  return app;
}

/** Every finding of a job's first six seconds. */
async function watch(client: Client): Promise<{ status: JobStatus; findings: unknown[] }> {
  const findings: unknown[] = [];
  const status = await statusWhere(client, 'six seconds of metrics', (status) => {
    findings.push(...status.findings);
    return status.history.length >= 3 && status.current.deliveredPerSecond > 0;
  });
  return { status, findings };
}

/** Each of these problems takes seconds to build up, and little processor time. */
describe('jobs side by side', () => {
  const clients: Record<string, Client> = {};
  const running: (() => Promise<void>)[] = [];
  let sinkWorks = false;
  let hasWoken = false;
  let healthy: Promise<{ status: JobStatus; findings: unknown[] }>;

  const jobs: Record<string, [JobOptions, (app: Job) => unknown]> = {
    'slow-step': [
      { maxBacklogBytes: 64 * 1024 },
      (app) =>
        app
          .source('in', numbers())
          .keyBy((n) => n % 1000)
          .process('quick', { onRecord: (ctx, n) => ctx.emit(n) })
          .mapAsync('lookup', (n) => sleep(50, n), { concurrency: 2 })
          .sink('out', arraySink('on-commit')),
    ],
    'slow-sink': [
      { maxBacklogBytes: 16 * 1024 },
      (app) =>
        app
          .source(
            'in',
            flowing((n) => ({ n, text: 'x'.repeat(20) })),
          )
          .keyBy(() => 'one')
          .process('quick', { onRecord: (ctx, record) => ctx.emit(record) })
          .sink(
            'warehouse',
            sinkThat(() => sleep(400)),
          ),
    ],
    'hanging-sink': [
      {},
      (app) =>
        app.source('in', numbers(1)).sink(
          'stuck',
          sinkThat(() => new Promise(() => {})),
        ),
    ],
    'slow-source': [
      {},
      (app) => {
        const behind = flowing((n) => n, { unread: 1_000_000 });
        app
          .source('archive', behind)
          .keyBy((n) => n % 100)
          .reduce('sum', (sum, n) => sum + n);
      },
    ],
    'failing-sink': [
      {},
      (app) =>
        app.source('in', numbers(1)).sink(
          'db',
          sinkThat(async () => {
            if (!sinkWorks) throw new Error('postgres://app:secret@db/orders refused the connection');
          }),
        ),
    ],
    'hot-key': [
      {},
      (app) =>
        app
          .source('in', numbers(30))
          .keyBy((n) => (n % 2 === 0 ? '<b>guest</b>' : `user-${n % 499}`))
          .process('profile', { onRecord: () => sleep(50) }),
    ],
    'quiet-split': [
      {},
      (app) => {
        const recordOf = (n: number, split: string) =>
          split === 'eu' || hasWoken ? { time: Date.now() } : n === 0 ? { time: Date.now() - 3_600_000 } : undefined;
        app
          .source('clicks', flowing(recordOf, { batch: 1, splits: ['eu', 'us'] }), { eventTime })
          .keyBy(() => 'all')
          .window(tumbling('1m'))
          .aggregate('per-minute', count());
      },
    ],
    'slow-split': [
      {},
      (app) => {
        const splits = ['live', 'replay'];
        app
          .source(
            'clicks',
            flowing((_, split) => ({ time: Date.now() - splits.indexOf(split) * 3 * 86_400_000 }), {
              batch: 1,
              splits,
            }),
            { eventTime },
          )
          .keyBy(() => 'all')
          .window(tumbling('1m'))
          .aggregate('per-minute', count());
      },
    ],
    'late-records': [
      {},
      (app) =>
        app
          .source(
            'clicks',
            flowing((n) => ({ time: 1.7e12 + (n % 2 === 0 ? n * 100 : -60_000) })),
            { eventTime },
          )
          .keyBy(({ time }) => time % 7)
          .window(tumbling('1s'))
          .aggregate('per-second', count()),
    ],
    'growing-state': [
      {},
      (app) => {
        const keyed = app
          .source(
            'in',
            flowing((n) => (n < 200 ? n : undefined), { batch: 4 }),
          )
          .keyBy((n) => n);
        for (const [id, ttl] of [
          ['forever', undefined],
          ['expiring', '1h'],
        ] as const) {
          keyed.process(id, {
            state: { page: value('', { ttl }) },
            onRecord: (ctx) => ctx.state.page.set('x'.repeat(100_000)),
          });
        }
      },
    ],
  };

  beforeAll(async () => {
    const redis = await startRedis(SAFE_REDIS);
    for (const [name, [options, build]] of Object.entries(jobs)) {
      const app = job(name, { ...small, ...options });
      build(app);
      const worker = await start(app, { redis: redis.url, log: silent });
      const client = await connect(name, { redis: redis.url });
      clients[name] = client;
      running.push(() => client.close().then(() => worker.stop({ timeout: 100 })));
    }
    const dataDir = mkdtempSync(join(tmpdir(), 'keyloom-test-'));
    const worker = await start(healthyJob(), { dataDir, log: silent });
    const client = await connect('healthy', { dataDir });
    running.push(() => client.close().then(() => worker.stop({ timeout: 2000 })));
    healthy = watch(client);
    healthy.catch(() => {});
    return async () => {
      await Promise.all(running.map((stop) => stop()));
      await redis.stop();
      rmSync(dataDir, { recursive: true, force: true, maxRetries: 5 });
    };
  });

  test('a healthy one on the private Redis never gets a finding', async () => {
    const { status, findings } = await healthy;
    expect(findings).toEqual([]);
    expect(status.hotKeys[0]!.key).toBe('busiest');
  });

  test('names a sink whose write never ends, long before the job is full', async () => {
    const finding = await findingOf(clients['hanging-sink']!, 'bottleneck', 'stuck');
    expect(finding.severity).toBe('critical');
    expect(finding.status.nodes[0]!.backpressure).toBe(0);
  });

  test('names a source that cannot read as fast as its input grows', async () => {
    const finding = await findingOf(clients['slow-source']!, 'bottleneck', 'archive');
    expect(finding.detail).toContain("The source 'archive' is 1,000,000 records behind.");
  });

  test('names a split that is read, but far behind the others', async () => {
    const finding = await findingOf(clients['slow-split']!, 'watermark-held', 'clicks');
    expect(finding).toMatchObject({
      title: expect.stringContaining("'replay'"),
      advice: expect.stringContaining('maxDrift'),
    });
    expect(finding.detail).toContain('3 days of event time behind');
  });

  test('names the step that is the bottleneck, and not those around it', async () => {
    const finding = await findingOf(clients['slow-step']!, 'bottleneck', 'lookup');
    expect(finding.title).toBe("The step 'lookup' is the bottleneck.");
    expect(kindsOf(finding)).toEqual(['bottleneck']);
    await statusWhere(clients['slow-step']!, 'backpressure', ({ nodes }) => nodes[0]!.backpressure > 0.3);
  });

  test('names a slow sink, and does not blame the one key before it', async () => {
    const finding = await findingOf(clients['slow-sink']!, 'bottleneck', 'warehouse');
    expect(finding.advice).toContain('the system that it writes to');
    expect(kindsOf(finding)).toEqual(['bottleneck']);
  });

  test("gives a failing sink's error without its password, until it works again", async () => {
    const client = clients['failing-sink']!;
    const finding = await findingOf(client, 'failing-connector', 'db');
    expect(finding.detail).toContain('db/orders refused the connection');
    expect(JSON.stringify(finding)).not.toContain('secret');
    sinkWorks = true;
    await statusWhere(client, 'the finding to go', ({ findings }) => findings.length === 0);
  });

  test('names a hot key', async () => {
    const finding = await findingOf(clients['hot-key']!, 'hot-key', 'profile');
    expect(finding.title).toContain("'<b>guest</b>'");
    expect(finding.status.hotKeys[0]!.share).toBeCloseTo(0.5, 0.6);
    expect(kindsOf(finding).filter((kind) => kind === 'hot-key')).toHaveLength(1);
  });

  test('names the split that holds the watermark back, until it goes on', async () => {
    const client = clients['quiet-split']!;
    const finding = await findingOf(client, 'watermark-held', 'clicks');
    expect(finding.title).toBe("The split 'us' of the source 'clicks' holds the watermark back.");
    expect(finding.detail).toMatch(/^It is 6\d minutes of event time behind .* 'per-minute'/);
    expect(finding.advice).toContain('idleAfter');
    hasWoken = true;
    await statusWhere(client, 'the finding to go', ({ findings }) => findings.length === 0);
  });

  test('tells of a flood of late records', async () => {
    const finding = await findingOf(clients['late-records']!, 'late-records', 'per-second');
    expect(finding.title).toMatch(/^(4\d|50)% of the records come too late for 'per-second'\.$/);
  });

  test('names the state that grows without a TTL, and not that which has one', async () => {
    const client = clients['growing-state']!;
    const { findings, current } = await statusWhere(client, 'all state to be written', ({ nodes }) =>
      nodes.slice(1).every(({ state }) => state!.grownBytes >= 2e7),
    );
    expect(findings.filter(({ kind }) => kind === 'state-growth')).toMatchObject([
      { node: 'forever', detail: expect.stringMatching(/grown by 19 MiB .* Without a TTL: 'page'/) },
    ]);
    expect(current.stateBytes).toBeGreaterThan(3e7);
  });
});

function counting(options: JobOptions): Job {
  const app = job('counting', { keyGroups: 8, ...options });
  app
    .source('in', numbers())
    .keyBy((n) => n % 50)
    .reduce('sum', (sum, n) => sum + n);
  return app;
}

test('of two steps that compute, the dearer one is the bottleneck', async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const spinning = (ms: number) => () => {
    for (const end = performance.now() + ms; performance.now() < end; );
  };
  const app = job('computing', { ...small, maxBacklogBytes: 16 * 1024 });
  const keyed = app.source('in', numbers(500)).keyBy((n) => n % 1000);
  keyed.process('cheap', { onRecord: spinning(0.05) });
  keyed.process('dear', { onRecord: spinning(1) });
  await start(app);
  const finding = await findingOf(await connect(app), 'bottleneck', 'dear');
  const [, cheap, dear] = finding.status.nodes;
  expect(dear!.busy).toBeGreaterThan(2 * cheap!.busy);
  expect(kindsOf(finding)).toEqual(['bottleneck']);
});

test('keys whose migration fails are told of, and not taken for a bottleneck', async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const version = (state: ReturnType<typeof value<number>>) => {
    const meter = actor('meter', { state: { n: state }, handlers: { add: (ctx) => ctx.state.n.update((n) => n + 1) } });
    return { meter, app: job('meters', { ...small, actors: [meter] }) };
  };
  const old = version(value(0));
  const first = await start(old.app);
  const client = await connect('meters');
  for (const key of ['a', 'b']) await client.call(old.meter, key).add();
  await first.stop();
  const migrate = (): number => {
    throw new Error('a bug in the migration');
  };
  const broken = value(0, { version: 2, migrate });
  await start(version(broken).app);
  await Promise.all(Array.from({ length: 600 }, (_, n) => client.send(old.meter, n === 0 ? 'a' : 'b').add()));
  const { findings } = await statusWhere(client, 'both keys to be stuck', ({ stuckKeys, workers }) => {
    return stuckKeys[0]?.keys === 2 && workers[0]!.reportedAt > workers[0]!.startedAt + 3000;
  });
  expect(findings).toMatchObject([
    { kind: 'stuck-keys', node: 'meter', detail: expect.stringContaining('a bug in the migration') },
  ]);
});

test('checkpoints that take longer than their interval are told of', async () => {
  const s3 = await startS3();
  onTestFinished(() => s3.stop());
  const { start, connect } = await stage(SAFE_REDIS);
  const distant = createServer((near) => {
    const far = createConnection(s3.port, '127.0.0.1');
    near.pipe(far).on('data', (chunk) => setTimeout(() => near.write(chunk), 150));
    for (const socket of [near, far])
      socket.on('error', () => {}).on('close', () => [near, far].map((each) => each.destroy()));
  });
  await once(distant.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void distant.close());
  const endpoint = `http://127.0.0.1:${(distant.address() as AddressInfo).port}`;
  const app = counting({ checkpoint: { every: 100 } });
  await start(app, { checkpoints: s3.url, s3: { ...s3.options, endpoint } });
  const finding = await findingOf(await connect(app), 'slow-checkpoints');
  expect(finding.title).toBe('Checkpoints take longer than their interval of 100 ms.');
});

test('checkpoints that fail are told of with their error, until one completes', async () => {
  const { start, connect, checkpoints } = await stage(SAFE_REDIS);
  const app = counting({ checkpoint: { every: 100, tolerableFailures: 10_000 } });
  await start(app);
  const client = await connect(app);
  await statusWhere(client, 'a checkpoint', (status) => status.checkpoints.completed);
  const folder = join(checkpoints, 'counting');
  await until(() => {
    renameSync(folder, `${folder}-${performance.now()}`);
    writeFileSync(folder, 'in the way');
    return true;
  }, 'a file to block the store');
  const finding = await findingOf(client, 'failing-checkpoints');
  expect(finding.detail).toContain('a file is in the place of a folder');
  rmSync(folder);
  await statusWhere(client, 'the finding to go', ({ findings }) =>
    findings.every(({ kind }) => kind !== 'failing-checkpoints'),
  );
});
