import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, fileSink, job, type WorkerOptions } from 'keyloom';
import { expect } from 'vitest';
import { account, type Booking, type Transfer } from '../../checkpoint/recovery/bank-job.js';
import { arraySource } from '../../support/memory-connectors.js';
import type { Stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';

const ACCOUNTS = 50;

/** Deposits into an account when a timer fires. */
const standingOrder = actor('standing-order', {
  state: {},
  handlers: {
    set: (ctx, order: { id: number; after: number }) => ctx.timers.set(String(order.id), { after: order.after }),
  },
  onTimer(ctx, timer) {
    ctx.send(account, ctx.key).deposit({ id: Number(timer.name), from: -1, to: Number(ctx.key), amount: 1 });
  },
});

/** A running job that moves money between accounts, and the means to feed it and to check its books. */
export async function openLedger(s: Stage<unknown>, name: string, options: WorkerOptions = {}, workers = 1) {
  const [input, output] = [[] as Transfer[], scratch()];
  const app = job(name, { actors: [account, standingOrder], keyGroups: 12, checkpoint: { every: 200 } });
  app
    .source('transfers', arraySource({ all: input }, { bounded: false, batch: 50 }))
    .keyBy((transfer) => transfer.from)
    .sendTo(account, 'transfer');
  app.outputOf(account).sink('statements', fileSink(output));
  const started = await Promise.all(Array.from({ length: workers }, () => s.start(app, options)));
  const client = await s.connect(app, options.redis);

  const balances = Array<number>(ACCOUNTS).fill(0);
  let [ids, bookings] = [0, 0];
  const nextTransfer = (): Transfer => {
    const id = ++ids;
    const transfer = { id, from: id % ACCOUNTS, to: (id * id + 7) % ACCOUNTS, amount: 1 + (id % 97) };
    balances[transfer.from]! -= transfer.amount;
    balances[transfer.to]! += transfer.amount;
    bookings += 2;
    return transfer;
  };
  const feed = (count: number): void => void input.push(...Array.from({ length: count }, nextTransfer));
  const send = (durable = false): Promise<void> => {
    const transfer = nextTransfer();
    return client.send(account, transfer.from, { durable, timeout: '100s' }).transfer(transfer);
  };
  const files = new Map<string, Booking[]>();
  const delivered = (): Booking[] => {
    for (const file of readdirSync(output).filter((name) => name.endsWith('.jsonl') && !files.has(name))) {
      const lines = readFileSync(join(output, file), 'utf8').trimEnd().split('\n');
      files.set(
        file,
        lines.map((line) => JSON.parse(line)),
      );
    }
    return [...files.values()].flat();
  };
  const stored = () => Promise.all(balances.map(async (_, key) => (await client.state(account, key)).balance));

  return {
    client,
    workers: started,
    /** A key in the slot of the job's home shard. */
    home: `{${name}:0}`,
    /** Has the client send one transfer. */
    send,
    async setTimer(after: number): Promise<void> {
      const id = ++ids;
      balances[id % ACCOUNTS]!++;
      bookings++;
      await client.call(standingOrder, id % ACCOUNTS, { durable: true }).set({ id, after });
    },
    /** Keeps the source and the client busy while `work` runs. */
    async busyDuring<T>(work: () => Promise<T>, { durable = false } = {}): Promise<T> {
      const calm = new AbortController();
      const sends: Promise<void>[] = [];
      const traffic = (async () => {
        for (; !calm.signal.aborted; await sleep(40)) {
          feed(10);
          sends.push(send(durable));
          sends.at(-1)!.catch(() => {});
        }
      })();
      const result = await work().finally(() => calm.abort());
      await traffic;
      await Promise.all(sends);
      return result;
    },
    /** Waits until output that was not yet made at this moment has been delivered. */
    async progress(): Promise<void> {
      const before = bookings;
      feed(1);
      await until(() => delivered().length > before, 'more output');
    },
    restores: (): number => s.logged.filter((line) => line.includes(`Redis lacks data of the job '${name}'`)).length,
    /** Every transfer is booked once, and each account's statement is one unbroken history. */
    async expectExactBooks(): Promise<void> {
      await until(() => delivered().length >= bookings, 'all output');
      files.clear();
      const lines = delivered().sort((a, b) => a.line - b.line);
      expect(lines.length).toBe(bookings);
      expect(new Set(lines.map(({ transfer, amount }) => `${transfer} ${amount > 0}`)).size).toBe(bookings);
      const last = balances.map(() => ({ line: 0, balance: 0 }));
      const broken = lines.filter(({ account: key, amount, line, balance }) => {
        const before = last[Number(key)]!;
        last[Number(key)] = { line, balance };
        return line !== before.line + 1 || balance !== before.balance + amount;
      });
      expect(broken.slice(0, 5)).toEqual([]);
      expect(last.map(({ balance }) => balance)).toEqual(balances);
      expect(await stored()).toEqual(balances);
    },
  };
}
