import { actor, type JobStatus, job, tumbling, value } from 'keyloom';
import { expect, test } from 'vitest';
import { STATE_TABLE } from '../../src/state/tables.js';
import { Keys } from '../../src/storage/redis/keys.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { findingOf, statusWhere } from './flowing.js';

const account = actor('account', { state: { n: value(0) }, handlers: { add: (ctx) => ctx.state.n.set(1) } });

test('a restore stays in the status, with what it may have lost, until the job starts afresh', async () => {
  const { start, connect, redis } = await stage();
  const app = job('bank', { actors: [account], keyGroups: 4 });
  const first = await start(app);
  const client = await connect(app);
  await client.call(account, 'ann', { durable: true }).add();
  await first.stop();
  const before = await client.status();
  expect(before.lastRestore).toBeNull();

  await redis.client().flushall();
  await (await start(app)).stop();
  const third = await start(app);
  const { lastRestore, at } = await client.status();
  expect(lastRestore).toMatchObject({
    checkpoint: before.checkpoints.completed,
    detail: expect.stringContaining('What clients sent in between may be lost'),
  });
  expect([lastRestore!.checkpointAt!, lastRestore!.at, at]).toEqual(
    [lastRestore!.checkpointAt!, lastRestore!.at, at].sort(),
  );

  await third.stop();
  await start(app, { fresh: true });
  expect((await client.status()).lastRestore).toBeNull();
});

test('whoever polls a bounded job learns that it has finished, though its worker stops at once', async () => {
  const { start } = await stage();
  let finish = (): void => {};
  const mayFinish = new Promise<void>((resolve) => {
    finish = resolve;
  });
  const app = job('batch', { keyGroups: 4, checkpoint: false });
  app
    .source('in', arraySource({ only: [1] }))
    .mapAsync('wait', () => mayFinish)
    .sink('out', arraySink('on-commit'));
  const worker = await start(app, { port: 0 });
  const poll = async () =>
    ((await (await fetch(`http://127.0.0.1:${worker.port}/v1/status`)).json()) as JobStatus).state;
  expect(await poll()).toBe('running');
  finish();
  await worker.finished;
  await poll();
  const stoppedAt = performance.now();
  const stopping = worker.stop();
  let last = { state: '', afterMs: 0 };
  const isClosed = async (): Promise<boolean> => {
    const state = await poll().catch(() => undefined);
    if (state) last = { state, afterMs: performance.now() - stoppedAt };
    return !state;
  };
  await until(isClosed, 'the port to close');
  await stopping;
  expect(last.state).toBe('finished');
  // This stands for the time between two polls of the dashboard.
  expect(last.afterMs).toBeGreaterThanOrEqual(1000);
});

test("a key's report marks internal timers, and says which lists it has cut", async () => {
  const { start, connect } = await stage();
  const app = job('report', { keyGroups: 4, checkpoint: false });
  const times = app.source('in', arraySource({ only: [1, 2, 3] }, { bounded: false }), { eventTime: { of: (n) => n } });
  const [left, right] = [times.keyBy(() => 'k'), times.keyBy(() => 'k')];
  left.windowJoin('join', right, tumbling(20), () => 0);
  left.intervalJoin('near', right, { lower: -50, upper: 50 }, () => 0);
  left.process('own', { onRecord: (ctx) => ctx.timers.set('clean-up', { after: '1h' }), onTimer() {} });
  await start(app);
  const client = await connect(app);
  await statusWhere(
    client,
    'all records',
    ({ nodes }) => String(nodes.map(({ recordsIn }) => recordsIn)) === '3,6,6,3',
  );
  const reportOf = (step: string) =>
    until(async () => {
      const report = await client.inspect(step, 'k', { limit: 2 });
      return report.found && report;
    }, 'the commit');
  const join = await reportOf('join');
  expect(join.windows[0]!.value).toEqual({ left: [1, 2], right: [1, 2] });
  expect(join.truncated).toEqual({ 'windows.0.value.left': 3, 'windows.0.value.right': 3 });
  const marks = await Promise.all(
    ['join', 'near', 'own'].map(async (step) => (await reportOf(step)).timers[0]!.internal),
  );
  expect(marks).toEqual([true, true, undefined]);
});

test('a key whose state cannot be decoded is named, with the way on', async () => {
  const { start, connect, redis } = await stage();
  const app = job('bank', { actors: [account], keyGroups: 1, checkpoint: false });
  const first = await start(app);
  const client = await connect(app);
  await client.call(account, 'ann').add();
  await first.stop();
  const admin = redis.client();
  const table = new Keys('bank').table(0, STATE_TABLE);
  const [field] = (await admin.hkeys(table)).filter((name) => name.includes('ann'));
  await admin.hset(table, field!, 'garbage');
  await start(app);
  await client.send(account, 'ann').add();
  const { severity, detail, advice, status } = await findingOf(client, 'stuck-keys', 'account');
  expect(status.stuckKeys).toMatchObject([{ keys: 1, damagedKey: 'ann' }]);
  expect({ severity, detail, advice }).toEqual({
    severity: 'critical',
    detail: expect.stringContaining("the key 'ann' is damaged"),
    advice: expect.stringContaining('--discard-damaged'),
  });
});
