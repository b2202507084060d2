import { actor, connect, count, counter, job, start, tumbling, value } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { keyGroupOf } from '../../src/dispatcher/key-group.js';
import { startCluster } from '../support/cluster.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { startProxy } from '../support/proxy.js';
import { stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { SAFE_REDIS, statusWhere } from './flowing.js';

const sum = (numbers: number[]): number => numbers.reduce((all, number) => all + number, 0);
const silent = { info() {}, warn() {}, error() {} };

const deposits = counter('deposits', { labels: ['currency'] });
const audit = actor('audit', { handlers: { note() {} } });
const account = actor('account', {
  state: { balance: value(0) },
  retry: { attempts: 2, delay: 1 },
  handlers: {
    deposit(ctx, currency: string) {
      ctx.state.balance.set(ctx.state.balance.get() + 1);
      ctx.count(deposits, 1, { currency });
      ctx.send(audit, ctx.key).note();
      ctx.timers.set('statement', { after: '1h' });
    },
    fail() {
      throw new Error('no');
    },
  },
  onTimer() {},
});
const bank = (name = 'bank') => job(name, { actors: [account, audit], keyGroups: 8, checkpoint: { every: 200 } });

test('the metrics of two workers on three shards add up to what the job did', async () => {
  const { start, connect } = await stage();
  const clicks: Record<string, { user: string; time: number }[]> = { eu: [], us: [] };
  const app = job('clicks', { keyGroups: 12, checkpoint: { every: 200 } });
  const out = arraySink();
  app
    .source('in', arraySource(clicks, { bounded: false }), { eventTime: { of: ({ time }) => time } })
    .keyBy(({ user }) => user)
    .window(tumbling('1s'))
    .aggregate('per-second', count())
    .mapAsync('enrich', async (result) => result)
    .sink('out', out);
  const workers = [await start(app, { shards: 3, port: 0 }), await start(app, { shards: 3, port: 0 })];
  const client = await connect(app);
  await statusWhere(client, 'two workers to share the work', (status) => {
    return (
      status.workers.every(({ keyGroups, host }) => keyGroups.length === 6 && host) &&
      status.splits.every(({ state }) => state === 'active')
    );
  });
  await until(async () => (await metric(workers[1]!, 'keyloom_key_groups')) === 6, 'the groups to move');

  const epoch = 1.7e12;
  for (let n = 0; n < 100; n++) {
    clicks.eu!.push({ user: 'ann', time: epoch + n * 100 });
    clicks.us!.push({ user: `user-${n % 10}`, time: epoch + n * 200 });
  }
  // Up to 9.9 s, nine windows are complete, each with Ann and five other users.
  const status = await statusWhere(client, 'all metrics', ({ nodes, history, checkpoints }) => {
    const [source, window, enrich, sink] = nodes;
    const counts = [source!.recordsOut, window!.recordsIn, window!.recordsOut, enrich!.recordsIn, sink!.recordsIn];
    return (
      String(counts) === '200,200,54,54,54' &&
      history.some((sample) => sample.deliveredPerSecond > 0) &&
      checkpoints.history.some(({ result }) => result === 'completed')
    );
  });
  expect(out.records).toHaveLength(54);
  expect(JSON.parse(JSON.stringify(status))).toEqual(status);
  expect(status).toMatchObject({ job: 'clicks', state: 'running', bounded: false, deadLetters: 0 });
  expect(status.nodes.map(({ id, label, watermark }) => [id, label, watermark])).toEqual([
    ['in', 'source', epoch + 9899],
    ['per-second', 'window', epoch + 9899],
    ['enrich', 'async step', expect.any(Number)],
    ['out', 'exactly-once sink', null],
  ]);
  expect(status.edges.map(({ from, to }) => `${from} ${to}`).sort()).toEqual([
    'enrich out',
    'in per-second',
    'per-second enrich',
  ]);
  expect(status.splits.map(({ split, records, watermark }) => [split, records, watermark])).toEqual([
    ['eu', 100, epoch + 9899],
    ['us', 100, epoch + 19_799],
  ]);
  expect(status.workers.filter(({ coordinator }) => coordinator)).toHaveLength(1);
  expect(status.keyGroups.map(({ worker }) => worker)).toEqual(
    status.keyGroups.map(({ keyGroup }) => status.workers.find(({ keyGroups }) => keyGroups.includes(keyGroup))!.id),
  );
  expect(status.nodes[3]!.latency!.p50Ms).toBeGreaterThan(0);
  expect(status.current.stateBytes).toBeGreaterThan(0);
  const checkpoint = status.checkpoints.history.find(({ result }) => result === 'completed')!;
  expect(checkpoint.bytes).toBeGreaterThanOrEqual(checkpoint.uploadedBytes!);

  const total = async (name: string, label?: string) =>
    sum(await Promise.all(workers.map((worker) => metric(worker, name, label))));
  expect(await total('keyloom_source_records_total')).toBe(200);
  expect(await total('keyloom_sink_records_total')).toBe(54);
  expect(await total('keyloom_latency_seconds_count', 'id="out"')).toBe(54);
  expect(await total('keyloom_latency_seconds_count', 'id="per-second"')).toBe(200);
  expect(await total('keyloom_joined')).toBe(2);
  // The groups had no state when these workers got them, so no key had to be fetched.
  expect(await total('keyloom_cache_misses_total')).toBe(0);
  expect(await total('keyloom_cache_hits_total')).toBeGreaterThanOrEqual(200);
  expect(await metric(workers[0]!, 'keyloom_watermark_lag_seconds', 'id="per-second"')).toBeCloseTo(
    (Date.now() - epoch) / 1000,
    -3,
  );
});

test("actors show their hottest keys, whom they send to, their dead letters and users' counters", async () => {
  const { start, connect } = await stage();
  const worker = await start(bank(), { port: 0 });
  const client = await connect('bank');
  const long = 'k'.repeat(300);
  await client.send(account, 'broken').fail();
  const keys = [...new Array(30).fill('ann'), ...new Array(9).fill(long)];
  await Promise.all(keys.map((key) => client.call(account, key).deposit('a "quoted"\ncurrency')));

  const status = await statusWhere(
    client,
    'all metrics',
    ({ nodes, deadLetters }) => nodes[1]!.recordsIn === 39 && deadLetters === 1 && nodes[0]!.deadLetters === 1,
  );
  expect(status.edges).toEqual([{ from: 'account', to: 'audit', kind: 'send' }]);
  expect(status.nodes[0]).toMatchObject({ label: 'actor', retries: 1, state: { withoutTtl: ['balance'] } });
  const hottest = status.hotKeys.filter(({ operator }) => operator === 'account');
  expect(hottest.slice(0, 2).map(({ key, keyGroup }) => [key, keyGroup])).toEqual([
    ['ann', keyGroupOf('ann', 8)],
    [`${long.slice(0, 200)}…`, keyGroupOf(long, 8)],
  ]);
  expect(hottest[0]!.share).toBeCloseTo(0.75, 1);
  expect(status.keyGroups.toSorted((a, b) => b.perSecond - a.perSecond)[0]!.keyGroup).toBe(keyGroupOf('ann', 8));

  expect(await metric(worker, 'keyloom_user_deposits_total', 'currency="a \\"quoted\\"\\ncurrency"')).toBe(39);
  await until(async () => (await metric(worker, 'keyloom_timer_keys')) === 2, 'the timers to be counted');
  await until(async () => (await metric(worker, 'keyloom_dead_letters_held')) === 1, 'the dead letter to be counted');
  expect(await metric(worker, 'keyloom_state_bytes')).toBeGreaterThan(300);
});

test('an idle job publishes metrics, takes no checkpoint for that, and keeps its graph and history once stopped', async () => {
  const { start, connect, redis } = await stage(SAFE_REDIS);
  const worker = await start(bank(), { port: 0 });
  const client = await connect('bank');
  await client.call(audit, 'a', { durable: true }).note();
  await until(
    async () => (await metric(worker, 'keyloom_uncheckpointed_seconds')) === 0,
    'nothing to be left to checkpoint',
  );
  const before = await client.status();
  const after = await statusWhere(client, 'another sample', ({ history }) => history.at(-1)!.at > before.at + 500);
  expect(after.checkpoints.completed).toBe(before.checkpoints.completed);
  expect(after.findings).toEqual([]);

  await worker.stop();
  await client.send(audit, 'a').note();
  const stopped = await client.status();
  expect(stopped).toMatchObject({
    state: 'stopped',
    workers: [],
    findings: [{ kind: 'no-worker', severity: 'critical' }],
  });
  expect(stopped.findings[0]!.detail).toMatch(/\d+ bytes of messages and output are waiting/);
  expect(stopped.keyGroups[keyGroupOf('a', 8)]).toMatchObject({ worker: null, waitingFrames: 1 });
  expect(stopped.history.length).toBeGreaterThan(0);
  expect(stopped.checkpoints.history[0]).toMatchObject({ id: stopped.checkpoints.completed, result: 'completed' });

  const admin = redis.client();
  const published = ['figures', 'samples', 'checkpoint-history'].map((name) => `keyloom:{bank:0}:${name}`);
  for (const key of published) expect(await admin.pttl(key)).toBeGreaterThan(0);
  await admin.del(published);
  expect((await client.status()).nodes.map(({ id }) => id)).toEqual(['account', 'audit']);
  await admin.flushall();
  expect(await client.status()).toMatchObject({ state: 'absent', nodes: [], findings: [{ kind: 'no-worker' }] });
});

test('a job that starts afresh shows nothing of the one before, and a finished one misses no worker', async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const app = job('batch', { keyGroups: 4 });
  app.source('in', arraySource({ a: [1, 2], b: [3] })).sink('out', arraySink());
  const run = async (fresh: boolean) => {
    const worker = await start(app, { fresh });
    await worker.finished;
    await worker.stop();
    return (await connect(app)).status();
  };
  const first = await run(false);
  expect(first).toMatchObject({ state: 'finished', bounded: true, findings: [] });
  expect(first.nodes[0]!.splits).toEqual({ total: 2, done: 2 });
  const { history } = (await run(true)).checkpoints;
  expect(history.length).toBeGreaterThan(0);
  for (const { startedAt } of history) expect(startedAt).toBeGreaterThan(first.checkpoints.history[0]!.startedAt);
});

test('the status fails with its cause while Redis is away, and comes back with it', async () => {
  const { start, connect, redis } = await stage();
  const proxy = await startProxy(redis);
  onTestFinished(() => proxy.stop());
  await start(bank());
  const client = await connect('bank', proxy.url);
  await client.status();
  proxy.refuse();
  const asked = await Promise.allSettled([client.status(), client.status()]);
  const message = expect.stringMatching(
    /^The status of the job 'bank' cannot be read from Redis at redis:\/\/127\.0\.0\.1:\d+: (?!it has not answered)/,
  );
  expect(asked).toMatchObject([{ reason: { message } }, { reason: { message } }]);
  proxy.resume();
  expect((await client.status()).job).toBe('bank');
});

test('on a Cluster, every master is checked', async () => {
  const cluster = await startCluster(SAFE_REDIS);
  const worker = await start(bank(), { redis: cluster.url, checkpoints: scratch(), log: silent });
  const client = await connect('bank', { redis: cluster.url });
  onTestFinished(async () => {
    await client.close();
    await worker.stop({ timeout: 100 });
    await cluster.stop();
  });
  const home = await cluster.masterOf('{bank:0}');
  const other = cluster.nodes.find((node) => node !== home)!;
  await other.client().config('SET', 'appendonly', 'no');
  for (let key = 0; key < 40; key++) await client.call(account, key).deposit('EUR');
  const { redis, findings, keyGroups } = await client.status();
  expect(redis).toHaveLength(3);
  expect(findings.filter(({ kind }) => kind === 'unsafe-redis').map(({ title }) => title)).toEqual([
    `Redis at 127.0.0.1:${other.port} keeps nothing on disk.`,
  ]);
  expect(keyGroups.every(({ stateBytes }) => stateBytes > 0)).toBe(true);
});
