import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { startRedis } from '../support/redis.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { Fleet, type FleetOptions } from '../support/workers.js';
import { range } from './by-hand.js';

export interface Payment {
  account: string;
  amount: number;
}

export interface LedgerRow extends Payment {
  balance: number;
}

interface Ledger extends Pick<FleetOptions, 'job' | 'params' | 'env'> {
  pay(payments: Payment[]): Promise<unknown>;
  rowCount(): Promise<number>;
  /** In the order written. */
  rows(): Promise<LedgerRow[]>;
}

/** Four worker processes start one after another, which takes long on a busy machine. */
export const PATIENT = { timeout: 600_000 };

const paymentOf = (amount: number): Payment => ({ account: `account-${amount % 37}`, amount });

/**
 * Runs a job that turns each payment into a row with the account's new balance. While payments keep coming, its
 * workers are killed and paused and its Redis is wiped. Every row must then be there once, with the right balance.
 * Returns the number of payments.
 */
export async function expectExactLedger({ pay, rowCount, rows, ...job }: Ledger): Promise<number> {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const fleet = new Fleet({ ...job, redis: redis.url, checkpoints: scratch(), lease: '1s' });
  const failed = fleet.finished.then(() => Promise.reject(new Error('The job ended.')));
  failed.catch(() => {});
  const rowsReach = (count: number, when: string) =>
    Promise.race([failed, until(async () => (await rowCount()) >= count, `${count} rows ${when}`)]);
  await fleet.add();

  let paid = 0;
  let paying = true;
  const payer = (async () => {
    for (; paying; await sleep(25)) {
      // Enough to have payments under way at each fault, but no backlog that a busy machine could not work off.
      if (paid - (await rowCount()) >= 500) continue;
      await pay(range(paid, 25).map(paymentOf));
      paid += 25;
    }
  })();
  payer.catch(() => {});
  try {
    await rowsReach(1, 'at the start');
    await fleet.replace();
    await rowsReach(paid + 1, 'after a kill');

    // Alone until now, this worker is sure to hold the split and the lane when it is paused.
    const stale = fleet.workers[0]!;
    stale.pause();
    await fleet.add();
    await rowsReach(paid + 1, 'while a worker is paused');
    stale.resume();
    await rowsReach(paid + 100, 'after it resumed');

    await redis.restart({ data: 'empty' });
    await rowsReach(paid + 1, 'after Redis was wiped');
  } finally {
    paying = false;
    await payer;
  }
  await Promise.all([...fleet.workers].map((worker) => worker.kill()));
  await fleet.add();
  // Anything doubled comes before this last round of payments.
  await pay(range(paid, 37).map(paymentOf));
  paid += 37;
  await rowsReach(paid, 'after all workers were killed');

  const balances = new Map<string, number>();
  const expected = range(0, paid).map((n) => {
    const { account, amount } = paymentOf(n);
    balances.set(account, (balances.get(account) ?? 0) + amount);
    return { account, amount, balance: balances.get(account)! };
  });
  const byAccount = (all: LedgerRow[]) => all.toSorted((a, b) => a.account.localeCompare(b.account));
  expect(byAccount(await rows())).toEqual(byAccount(expected));
  return paid;
}
