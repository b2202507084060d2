import { actor, actorRef, actorSink, type Client, type JobOptions, job, list, typed } from 'keyloom';
import type { Stage } from '../support/running.js';

export interface Charge {
  customer: string;
  number: number;
  padding?: string;
}

/** Keeps every number that it gets, so that a loss, a repeat and a wrong order all show. */
export const invoice = actor('invoice', {
  state: { numbers: list<number>() },
  maxWaitingBytes: 4096,
  handlers: {
    add: (ctx, charge: Charge) => ctx.state.numbers.add(charge.number),
    reset: (ctx) => ctx.clear(),
  },
});

export const billing = (options: JobOptions = {}) => job('billing', { actors: [invoice], keyGroups: 8, ...options });

export const CUSTOMERS = ['ann', 'bob', 'cy', 'dee', 'eve', 'flo'];

export const range = (from: number, to: number): number[] => Array.from({ length: to - from }, (_, at) => from + at);

/** The numbers that each customer has got. */
export function received(client: Client): Promise<number[][]> {
  return Promise.all(CUSTOMERS.map(async (customer) => (await client.state(invoice, customer)).numbers));
}

/** The bytes in the mailboxes of the home shard of `billing`. */
export async function backlogOf({ redis }: Stage): Promise<number> {
  return Number(await redis.command('HGET', 'keyloom:{billing:0}:job', 'backlog'));
}

export const shop = actor('shop', {
  state: {},
  emits: typed<Charge>(),
  handlers: {
    sell(ctx, [from, to]: [number, number]) {
      for (const number of range(from, to)) ctx.emit({ customer: ctx.key, number, padding: 'x'.repeat(100) });
    },
    emit: (ctx, charge: Charge) => ctx.emit(charge),
  },
});

/** A job that sends to `billing` on the given Redis. */
export default function orders({ redis }: { redis?: string }) {
  const app = job('orders', { actors: [shop], keyGroups: 4, checkpoint: { every: 100 } });
  const invoices = actorRef<typeof invoice>('invoice');
  app.outputOf(shop).sink('to-billing', actorSink('billing', invoices, 'add', { key: (r) => r.customer, redis }));
  return app;
}
