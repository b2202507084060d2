import { Queue } from 'bullmq';
import { job, redisStreamSink, redisStreamSource, SetupError, start } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { startRedis } from '../support/redis.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { contextOf, range } from './by-hand.js';
import { expectExactLedger, type LedgerRow, PATIENT } from './ledger.js';
import ledgerJob from './ledger-job.js';

const LEDGER_JOB = new URL('./ledger-job.ts', import.meta.url);

async function newRedis(args: string[] = [], persist = false) {
  const server = await startRedis({ args, persist });
  onTestFinished(server.stop);
  return { server, redis: server.url, connection: server.client() };
}

async function startHere(app: Parameters<typeof start>[0]) {
  const worker = await start(app, { redis: (await newRedis()).redis, checkpoints: scratch(), log: contextOf().log });
  onTestFinished(() => worker.stop());
  return worker;
}

test('stream to actors to stream is exact under kills, a pause and a wiped Redis', PATIENT, async () => {
  const { redis, connection } = await newRedis();
  await expectExactLedger({
    job: LEDGER_JOB,
    params: { redis, through: 'streams' },
    pay: (payments) =>
      Promise.all(payments.map((it) => connection.xadd('payments', '*', 'account', it.account, 'amount', it.amount))),
    rowCount: () => connection.xlen('rows'),
    rows: async () =>
      (await connection.xrange('rows', '-', '+')).map(([, [, account, , amount, , balance]]) => {
        return { account: account!, amount: Number(amount), balance: Number(balance) };
      }),
  });
});

test('queue to actors to queue is exact under kills, a pause and a wiped Redis', PATIENT, async () => {
  const { redis, connection } = await newRedis();
  const [input, output] = [new Queue('payments', { connection }), new Queue<LedgerRow>('rows', { connection })];
  const paid = await expectExactLedger({
    job: LEDGER_JOB,
    params: { redis, through: 'queues' },
    pay: (payments) => input.addBulk(payments.map((data) => ({ name: 'payment', data }))),
    rowCount: () => output.getWaitingCount(),
    rows: async () => (await output.getWaiting()).map((queued) => queued.data),
  });
  await until(async () => (await input.getCompletedCount()) === paid, 'every job to be completed');
  expect(await input.getJobCounts('waiting', 'active', 'failed')).toEqual({ waiting: 0, active: 0, failed: 0 });
});

test("a job waits for the queues' Redis to restart, and counts each of its jobs once", async () => {
  const { server, redis, connection } = await newRedis([], true);
  const [input, output] = [new Queue('payments', { connection }), new Queue<LedgerRow>('rows', { connection })];
  for (const queue of [input, output]) queue.on('error', () => {});
  await input.addBulk(range(1, 1000).map((amount) => ({ name: 'payment', data: { account: 'a', amount } })));
  await startHere(ledgerJob({ redis, through: 'queues' }));
  await until(() => input.getActiveCount(), 'jobs to be taken');
  await server.restart({ data: 'keep' });
  await until(async () => (await input.getCompletedCount()) === 1000, 'every job to be completed');
  await until(async () => (await output.getWaitingCount()) >= 1000, 'the output');
  const balances = (await output.getWaiting()).map((queued) => queued.data.balance);
  expect(balances).toEqual(range(1, 1000).map((n) => (n * (n + 1)) / 2));
});

test('a bounded job finishes, with a dead letter for each entry and record that would not do', async () => {
  const { redis, connection } = await newRedis();
  for (const json of ['{"n":1}', '{oops', '"no fields"', '{"n":2}']) await connection.xadd('in', '*', 'json', json);
  const app = job('copy');
  app
    .source('in', redisStreamSource('in', { redis, end: 'latest', decode: ({ fields }) => JSON.parse(fields.json!) }))
    .sink('out', redisStreamSink('out', { redis }));
  expect(await (await startHere(app)).finished).toMatchObject({ deadLetters: 2 });
  expect((await connection.xrange('out', '-', '+')).map(([, fields]) => fields.join('='))).toEqual(['n=1', 'n=2']);
});

test.for(['streams', 'queues'] as const)('a wrong password for %s stops the worker', async (through) => {
  const { server } = await newRedis(['--requirepass', 'right']);
  const failure = await startHere(ledgerJob({ redis: `redis://:wrong@127.0.0.1:${server.port}`, through }))
    .then((worker) => worker.stopped)
    .catch((error) => error);
  expect(failure).toBeInstanceOf(SetupError);
  expect(failure.message).toMatch(`cannot log in to Redis at ${server.url}`);
});
