import { actor, type Context, consoleSink, type Duration, job, TerminalError, typed, value } from 'keyloom';
import { type Provider, provider } from './provider.js';

export interface Cart {
  item: string;
  quantity: number;
  payWithin?: Duration;
  shipWithin?: Duration;
}

export type Status =
  'none' | 'reserving' | 'sold-out' | 'unpaid' | 'expired' | 'paying' | 'failed' | 'paid' | 'shipped' | 'cancelled';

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

/** One per order that is paid by card. */
export const payment = actor('payment', {
  services: { provider: typed<Provider>() },
  timeout: '500ms',
  retry: { attempts: 2 },
  handlers: {
    async collect(ctx, card: string) {
      await ctx.services.provider.charge(ctx.key, card, ctx.signal);
      ctx.send(order, ctx.key).collected(true);
    },
  },
  onFailure(ctx, { terminal }) {
    ctx.send(order, ctx.key).collected(false);
    // A provider that gave no answer may still have taken the money.
    if (!terminal) ctx.send(charge, ctx.key).refund();
  },
});

/** One per charge, so that an outage of the provider holds up refunds, and no order. */
export const charge = actor('charge', {
  state: { refunded: value(false) },
  emits: typed<string>(),
  services: { provider: typed<Provider>() },
  retry: { attempts: Infinity },
  handlers: {
    async refund(ctx) {
      if (ctx.state.refunded.get()) return;
      // This line may run again after a failure or a crash, but always with the same key.
      await ctx.services.provider.refund(ctx.key, { idempotencyKey: ctx.messageId });
      ctx.state.refunded.set(true);
      ctx.emit(`${ctx.key} is refunded`);
    },
  },
});

const orderState = { status: value<Status>('none'), cart: value<Cart>(), chargeId: value<string>() };
type OrderContext = Context<typeof orderState, string>;

/** A terminal error reaches the caller at once, and nothing that the handler did is kept. */
function move(ctx: OrderContext, from: Status, to: Status): void {
  const status = ctx.state.status.get();
  if (status !== from) {
    throw new TerminalError(`${ctx.key} is ${status}, so it cannot become ${to}.`, { code: 'wrong-status' });
  }
  ctx.state.status.set(to);
  ctx.emit(`${ctx.key} is ${to}`);
}

function acceptCharge(ctx: OrderContext, from: Status, chargeId: string): void {
  move(ctx, from, 'paid');
  ctx.state.chargeId.set(chargeId);
  ctx.timers.set('deadline', { after: ctx.state.cart.get()!.shipWithin ?? '2d' });
}

function returnStock(ctx: OrderContext): void {
  const { item, quantity } = ctx.state.cart.get()!;
  ctx.send(stock, item).add(quantity);
}

/** One per order. Its state, timers and messages commit together, so no crash loses a deadline or a refund. */
export const order = actor('order', {
  state: orderState,
  emits: typed<string>(),
  handlers: {
    place(ctx, cart: Cart) {
      if (!Number.isInteger(cart.quantity) || cart.quantity < 1) {
        throw new TerminalError('The quantity must be a whole number above 0.', { code: 'invalid-quantity' });
      }
      move(ctx, 'none', 'reserving');
      ctx.state.cart.set(cart);
      ctx.send(stock, cart.item).reserve({ orderId: ctx.key, quantity: cart.quantity });
    },
    reserved(ctx, granted: boolean) {
      move(ctx, 'reserving', granted ? 'unpaid' : 'sold-out');
      if (granted) ctx.timers.set('deadline', { after: ctx.state.cart.get()!.payWithin ?? '15m' });
    },
    pay(ctx, card: string) {
      move(ctx, 'unpaid', 'paying');
      ctx.timers.cancel('deadline');
      ctx.send(payment, ctx.key).collect(card);
    },
    collected(ctx, succeeded: boolean) {
      if (succeeded) return acceptCharge(ctx, 'paying', ctx.key);
      move(ctx, 'paying', 'failed');
      returnStock(ctx);
    },
    /** For a payment made elsewhere: the provider's notice that it has taken the money, which is too late to refuse. */
    paid(ctx, chargeId: string) {
      if (ctx.state.status.get() === 'unpaid') {
        acceptCharge(ctx, 'unpaid', chargeId);
      } else if (chargeId !== ctx.state.chargeId.get()) {
        ctx.send(charge, chargeId).refund();
      }
    },
    ship(ctx) {
      move(ctx, 'paid', 'shipped');
      ctx.timers.cancel('deadline');
    },
  },
  onTimer(ctx) {
    const chargeId = ctx.state.chargeId.get();
    if (chargeId === undefined) {
      move(ctx, 'unpaid', 'expired');
    } else {
      move(ctx, 'paid', 'cancelled');
      ctx.send(charge, chargeId).refund();
    }
    returnStock(ctx);
  },
});

export const services = { provider };

const app = job('checkout', { actors: [order, stock, payment, charge] });
app
  .outputOf(order)
  .union(app.outputOf(charge))
  .sink('events', consoleSink({ format: String }));

export default app;
