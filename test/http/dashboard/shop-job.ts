import { existsSync } from 'node:fs';
import { actor, count, type Job, job, list, tumbling, value } from 'keyloom';
import { madeUpOrders } from '../../../examples/dashboard/orders.js';
import { arraySink } from '../../support/memory-connectors.js';

/** Text that would show, or run, if a page took it for HTML. */
export const MARKUP = '<img src=x onerror=alert(1)><b>"&amp;/../?#%</b>';

/** An actor whose `charge` fails while the file that the message names exists. */
export const account = actor('account', {
  state: { balance: value(0), notes: list<string>() },
  retry: { attempts: 2, delay: 1 },
  handlers: {
    charge(ctx, { amount, brokenWhile }: { amount: number; brokenWhile?: string }) {
      if (brokenWhile && existsSync(brokenWhile)) throw new Error(`Charge ${amount} failed: ${MARKUP}`);
      ctx.state.balance.update((balance) => balance + amount);
      ctx.state.notes.add(MARKUP);
      ctx.timers.set('reminder', { every: '2h' });
    },
  },
  onTimer() {},
});

/** A job without end, in which about a tenth of the orders have markup for a key. */
export default function shop(): Job {
  const app = job('shop', { actors: [account] });
  app
    .source('orders', madeUpOrders(600), { eventTime: { of: ({ time }) => time, outOfOrder: '2s' } })
    .keyBy(({ amount, product }) => (amount < 20 ? MARKUP : product))
    .window(tumbling('36500d'))
    .aggregate('per-product', count())
    .sink('reports', arraySink());
  return app;
}
