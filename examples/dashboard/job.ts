import { actor, fileSink, job, list, sum, TerminalError, tumbling, typed, value } from 'keyloom';
import { madeUpOrders, type Order } from './orders.js';

const customer = actor('customer', {
  state: { spent: value(0, { ttl: '1h' }), large: list<string>({ ttl: '10m' }) },
  emits: typed<{ customer: string; spent: number }>(),
  handlers: {
    order(ctx, { id, amount, currency }: Order) {
      if (currency !== 'EUR') throw new TerminalError(`There is no exchange rate for ${currency}.`);
      ctx.state.spent.update((spent) => spent + amount);
      if (amount > 199) ctx.state.large.add(id);
      ctx.timers.set('invoice', { after: '10s' });
    },
  },
  onTimer(ctx) {
    ctx.emit({ customer: ctx.key, spent: ctx.state.spent.get() });
    ctx.state.spent.clear();
  },
});

const app = job('shop', { actors: [customer], checkpoint: { every: '5s' } });

const orders = app.source('orders', madeUpOrders(Number(process.env.ORDERS_PER_SECOND ?? 3000)), {
  eventTime: { of: ({ time }) => time, outOfOrder: '2s' },
});
const unique = orders.keyBy((order) => order.id).deduplicate('unique', { ttl: '10s' });

unique.keyBy((order) => order.customer).sendTo(customer, 'order');
app.outputOf(customer).sink('invoices', fileSink('invoices'));

unique
  .keyBy((order) => order.product)
  .window(tumbling('10s'))
  .aggregate(
    'revenue',
    sum((order) => order.amount),
  )
  .sink('reports', fileSink('reports'));

export default app;
