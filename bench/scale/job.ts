// The worker of the scale benchmark. Its parent tells it how far the source may read, and whether the sink is stalled.
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, job, type Sink, type Source, start, value } from 'keyloom';

export interface Orders {
  /** How many records the source has. */
  records: number;
  stalled: boolean;
  /** These two count only at the start. */
  keyGroups?: number;
  from?: string;
}

export const account = actor('account', {
  state: { payments: value(0), cents: value(0) },
  handlers: {
    pay(ctx, { cents, receipt }: { key: string; cents: number; receipt: boolean }) {
      ctx.state.payments.update((payments) => payments + 1);
      ctx.state.cents.update((sum) => sum + cents);
      if (receipt) ctx.emit({ account: ctx.key, cents });
    },
    ping() {},
  },
});

/** The first records give each key its state. The later ones go to keys all over, with output once 1% have changed. */
export function paymentAt(at: number, keys: number) {
  const key = at < keys ? at : ((at - keys) * 7919) % keys;
  return { key: `account-${key}`, cents: 100 + (at % 9900), receipt: at >= 1.05 * keys };
}

if (process.send) {
  const [redis, checkpoints, keys] = process.argv.slice(2);
  let orders: Orders = JSON.parse(process.argv[5]!);
  process.on('message', (message: Orders) => {
    orders = message;
  });
  const payments: Source<ReturnType<typeof paymentAt>, number> = {
    bounded: false,
    splits: async () => ['payments'],
    async open(_split, from = 0) {
      let position = from;
      return {
        async read() {
          if (position >= orders.records) await sleep(20);
          const length = Math.max(0, Math.min(2000, orders.records - position));
          const records = Array.from({ length }, () => paymentAt(position++, Number(keys)));
          return { records, position, caughtUp: position >= orders.records };
        },
        close: async () => {},
      };
    },
  };
  const receipts: Sink<unknown> = {
    open: async () => ({
      async write({ chunks }) {
        while (orders.stalled) await sleep(50);
        for await (const _ of chunks);
      },
      close: async () => {},
    }),
  };
  const app = job('scale', { actors: [account], keyGroups: orders.keyGroups, checkpoint: { every: '1h' } });
  app
    .source('payments', payments)
    .keyBy(({ key }) => key)
    .sendTo(account, 'pay');
  app.outputOf(account).sink('receipts', receipts);
  const worker = await start(app, { redis, checkpoints, port: 0, from: orders.from });
  process.send(worker.port!);
}
