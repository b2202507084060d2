// Only compiled, never run.
import { actor, actorRef, actorSink, type Stream } from 'keyloom';

const invoice = actor('invoice', {
  state: {},
  handlers: { add: (_ctx, _charge: { customer: string; cents: number }) => {}, reset: (ctx) => ctx.clear() },
});
const invoices = actorRef<typeof invoice>('invoice');

declare const sales: Stream<{ customer: string; cents: number; shop: string }>;
declare const visits: Stream<{ customer: string }>;

sales.sink('wider', actorSink('billing', invoices, 'add', { key: (sale) => sale.shop }));
visits.sink('no-input', actorSink('billing', invoice, 'reset', { key: (visit) => visit.customer }));
// @ts-expect-error The records lack `cents`.
visits.sink('narrower', actorSink('billing', invoices, 'add', { key: (visit) => visit.customer }));
// @ts-expect-error There is no such handler.
sales.sink('misspelt', actorSink('billing', invoices, 'ad', { key: () => 'k' }));
// @ts-expect-error An object is no key.
sales.sink('bad-key', actorSink('billing', invoices, 'add', { key: (sale) => sale }));
