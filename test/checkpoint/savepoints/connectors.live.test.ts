import { Queue } from 'bullmq';
import { expect, it, onTestFinished } from 'vitest';
import { range } from '../../connectors/by-hand.js';
import type { LedgerRow } from '../../connectors/ledger.js';
import ledgerJob from '../../connectors/ledger-job.js';
import { startRedis } from '../../support/redis.js';
import { stage } from '../../support/running.js';
import { startS3 } from '../../support/s3.js';
import { until } from '../../support/until.js';

const PAYMENTS = 400;

it.each(['streams', 'queues'] as const)('%s go on exactly from a savepoint in S3', async (through) => {
  const [on, outside, s3] = await Promise.all([stage(), startRedis(), startS3()]);
  const connection = outside.client();
  const [input, output] = [new Queue('payments', { connection }), new Queue<LedgerRow>('rows', { connection })];
  const pay = (amounts: number[]): Promise<unknown> =>
    through === 'queues'
      ? input.addBulk(amounts.map((amount) => ({ name: 'payment', data: { account: 'a', amount } })))
      : Promise.all(amounts.map((amount) => connection.xadd('payments', '*', 'account', 'a', 'amount', amount)));
  const balances = async (): Promise<number[]> =>
    through === 'queues'
      ? (await output.getWaiting()).map(({ data }) => data.balance)
      : (await connection.xrange('rows', '-', '+')).map(([, fields]) => Number(fields[5]));
  const app = () => ledgerJob({ redis: outside.url, through });
  const store = { checkpoints: s3.url, s3: s3.options };

  await pay(range(1, PAYMENTS / 4));
  let worker = await on.start(app(), store);
  onTestFinished(async () => {
    await worker.stop({ timeout: 100 });
    await Promise.all([outside.stop(), s3.stop()]);
  });
  await until(async () => (await balances()).length > 0, 'the first rows');
  const stopping = (await on.connect(app())).stopWithSavepoint({ name: 'moving' });
  for (const amount of range(PAYMENTS / 4 + 1, PAYMENTS / 4)) await pay([amount]);
  const { location } = await stopping;
  await worker.stopped;
  expect(location).toBe(`${s3.url}/${app().name}/savepoints/moving`);
  if (through === 'queues') expect(await input.getCompletedCount()).toBe((await balances()).length);

  await pay(range(PAYMENTS / 2 + 1, PAYMENTS / 2));
  worker = await on.start(app(), { ...store, from: location, shards: 2 });
  await until(async () => (await balances()).length >= PAYMENTS, 'all rows');
  if (through === 'queues') await until(async () => (await input.getCompletedCount()) === PAYMENTS, 'completed jobs');
  expect(await balances()).toEqual(range(1, PAYMENTS).map((n) => (n * (n + 1)) / 2));
});
