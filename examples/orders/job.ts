import { actor, type Context, consoleSink, type Duration, job, TerminalError, typed, value } from 'keyloom';

export interface Order {
  item: string;
  quantity: number;
  payWithin?: Duration;
  shipWithin?: Duration;
}

export type Status = 'none' | 'reserving' | 'sold-out' | 'unpaid' | 'expired' | 'paid' | 'overdue' | 'shipped';

/** One per item. Its messages run one at a time, so two orders never get the same last piece. */
export const stock = actor('stock', {
  state: { available: value(0) },
  handlers: {
    add: (ctx, quantity: number) => ctx.state.available.update((available) => available + quantity),
    reserve(ctx, { orderId, quantity }: { orderId: string; quantity: number }) {
      const granted = quantity <= ctx.state.available.get();
      if (granted) ctx.state.available.update((available) => available - quantity);
      ctx.send(order, orderId).reserved(granted);
    },
  },
});

const orderState = { status: value<Status>('none'), details: value<Order>({ item: '', quantity: 0 }) };

/** A terminal error reaches the caller at once, and nothing that the handler did is kept. */
function move(ctx: Context<typeof orderState, string>, from: Status[], to: Status): void {
  const status = ctx.state.status.get();
  if (!from.includes(status)) {
    throw new TerminalError(`${ctx.key} is ${status}, so it cannot become ${to}.`, { code: 'wrong-status' });
  }
  ctx.state.status.set(to);
  ctx.emit(`${ctx.key} is ${to}`);
}

/** One per order. Its state, timers and messages commit together, so no crash loses a deadline or a reservation. */
export const order = actor('order', {
  state: orderState,
  emits: typed<string>(),
  handlers: {
    place(ctx, details: Order) {
      if (!Number.isInteger(details.quantity) || details.quantity < 1) {
        throw new TerminalError('The quantity must be a whole number above 0.', { code: 'invalid-quantity' });
      }
      move(ctx, ['none'], 'reserving');
      ctx.state.details.set(details);
      ctx.send(stock, details.item).reserve({ orderId: ctx.key, quantity: details.quantity });
    },
    reserved(ctx, granted: boolean) {
      move(ctx, ['reserving'], granted ? 'unpaid' : 'sold-out');
      if (granted) ctx.timers.set('payment', { after: ctx.state.details.get().payWithin ?? '15m' });
    },
    pay(ctx) {
      move(ctx, ['unpaid'], 'paid');
      ctx.timers.cancel('payment');
      ctx.timers.set('shipping', { after: ctx.state.details.get().shipWithin ?? '2d' });
    },
    ship(ctx) {
      move(ctx, ['paid', 'overdue'], 'shipped');
      ctx.timers.cancel('shipping');
    },
  },
  onTimer(ctx, timer) {
    if (timer.name === 'shipping') {
      move(ctx, ['paid'], 'overdue');
    } else {
      move(ctx, ['unpaid'], 'expired');
      const { item, quantity } = ctx.state.details.get();
      ctx.send(stock, item).add(quantity);
    }
  },
});

const app = job('orders', { actors: [order, stock] });
app.outputOf(order).sink('events', consoleSink({ format: String }));

export default app;
