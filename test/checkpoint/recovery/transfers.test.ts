import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { murmur3 } from '../../../src/dispatcher/key-group.js';
import { startRedis } from '../../support/redis.js';
import { startS3 } from '../../support/s3.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { Fleet } from '../../support/workers.js';
import { account, type Booking, type Transfer } from './bank-job.js';

const TRANSFERS = 100_000;
const ACCOUNTS = 1000;
const pick = (id: number, seed: number, below: number) => (murmur3(id, seed) >>> 0) % below;
const transfers: Transfer[] = Array.from({ length: TRANSFERS }, (_, id) => ({
  id,
  from: pick(id, 1, ACCOUNTS),
  to: pick(id, 2, ACCOUNTS),
  amount: 1 + pick(id, 3, 500),
}));

async function bank() {
  const folder = scratch();
  const params = { input: join(folder, 'in.jsonl'), output: join(folder, 'out'), gate: join(folder, 'gate') };
  writeFileSync(params.input, transfers.map((transfer) => `${JSON.stringify(transfer)}\n`).join(''));
  const [redis, s3] = await Promise.all([startRedis(), startS3()]);
  onTestFinished(async () => void (await Promise.all([redis.stop(), s3.stop()])));
  const job = new URL('./bank-job.ts', import.meta.url);
  const fleet = new Fleet({ job, params, redis: redis.url, checkpoints: s3.url, s3: s3.options, lease: 1000 });
  await fleet.add(3);
  const client = redis.client();
  const field = async (name: string) => Number(await client.hget('keyloom:{bank:0}:job', name));
  const orFailure = <T>(wait: Promise<T>) => Promise.race([wait, fleet.finished.then(() => wait)]);

  return {
    redis,
    fleet,
    /** Lets the source read on to `records`, and returns while that work is under way. */
    async readOnTo(records: number) {
      const before = await field('changes');
      writeFileSync(`${params.gate}.new`, String(records));
      renameSync(`${params.gate}.new`, params.gate);
      await orFailure(until(async () => (await field('changes')) > before, 'progress'));
    },
    /** Waits until a checkpoint holds everything so far. */
    async checkpoint() {
      await orFailure(
        until(
          async () =>
            (await field('backlog')) === 0 &&
            (await field('changes')) === (await field('checkpointed')) &&
            (await field('completed')) > 0,
          'a checkpoint',
        ),
      );
    },
    async expectExactResults() {
      expect(await fleet.finished).toMatchObject({ deadLetters: 0 });
      const expected = Array<number>(ACCOUNTS).fill(0);
      for (const { from, to, amount } of transfers) {
        expected[from]! -= amount;
        expected[to]! += amount;
      }
      const reader = await connect('bank', { redis: redis.url });
      const balances = await Promise.all(expected.map(async (_, key) => (await reader.state(account, key)).balance));
      await reader.close();
      expect(balances).toEqual(expected);

      const files = readdirSync(params.output)
        .filter((name) => name.endsWith('.jsonl'))
        .sort();
      const bookings: Booking[] = files.flatMap((name) =>
        readFileSync(join(params.output, name), 'utf8')
          .trimEnd()
          .split('\n')
          .map((line) => JSON.parse(line)),
      );
      expect(bookings.length).toBe(2 * TRANSFERS);
      expect(new Set(bookings.map(({ transfer, amount }) => `${transfer} ${amount > 0}`)).size).toBe(2 * TRANSFERS);
      // Each statement must be one history: no line from a timeline that was rolled back, and debits in file order.
      const last = expected.map(() => ({ line: 0, balance: 0, debit: -1 }));
      const broken = bookings.filter(({ account: key, amount, line, balance, transfer }) => {
        const before = last[Number(key)]!;
        last[Number(key)] = { line, balance, debit: amount < 0 ? transfer : before.debit };
        return (
          line !== before.line + 1 || balance !== before.balance + amount || (amount < 0 && transfer <= before.debit)
        );
      });
      expect(broken.slice(0, 5)).toEqual([]);
      expect(last.map(({ balance }) => balance)).toEqual(expected);
    },
  };
}

test('100,000 transfers are booked once each by three workers that are killed twelve times', {
  timeout: 600_000,
}, async () => {
  const run = await bank();
  for (let round = 1; round <= 6; round++) {
    await run.readOnTo(round * 14_000);
    await Promise.all(run.fleet.workers.slice(0, 2).map((worker) => run.fleet.replace(worker)));
    if (round % 2 === 0) await run.checkpoint();
  }
  expect([run.fleet.kills, run.fleet.isFinished]).toEqual([12, false]);
  await run.readOnTo(Infinity);
  await run.expectExactResults();
});

test('the same holds when Redis comes back empty, and when it comes back from an older dump', {
  timeout: 600_000,
}, async () => {
  const run = await bank();
  const restores = () => run.fleet.log.split('restoring checkpoint').length - 1;
  await run.readOnTo(15_000);
  await run.checkpoint();
  await run.readOnTo(30_000);
  await run.redis.restart({ data: 'empty' });
  await until(() => restores() >= 1, 'a restore of the empty Redis');
  await run.checkpoint();

  await run.readOnTo(45_000);
  const dump = await run.redis.dump();
  await run.readOnTo(60_000);
  await run.checkpoint();
  await run.readOnTo(75_000);
  const before = restores();
  await Promise.all([run.redis.restart({ data: dump }), run.fleet.replace()]);
  await until(() => restores() > before, 'a restore over the older dump');
  await run.checkpoint();

  // This dump is taken in mid-work, and is most likely no older than the newest checkpoint, so the job goes on from it.
  await run.readOnTo(88_000);
  await run.redis.restart({ data: await run.redis.dump() });
  await run.readOnTo(Infinity);
  await run.expectExactResults();
});
