// Starts a worker and plays five customers, with deadlines of a second. In production the two are separate programs.
import { connect, start } from 'keyloom';
import app, { charge, order, type Status, services, stock } from './job.js';

const worker = await start(app, { services, port: 0 });
const client = await connect(app);

const reaches = (id: string, status: Status) => client.waitFor(order, id, (state) => state.status === status);
const isRefunded = (id: string) => client.waitFor(charge, id, (state) => state.refunded);

await client.call(stock, 'lamp').add(3);

// Paid and shipped. A repeat with the same idempotency key, say from a double click, has no effect.
await client.call(order, 'order-1', { idempotencyKey: 'click-1' }).place({ item: 'lamp', quantity: 1 });
await client.call(order, 'order-1', { idempotencyKey: 'click-1' }).place({ item: 'lamp', quantity: 1 });
await reaches('order-1', 'unpaid');
await client.call(order, 'order-1').paid('charge-1');
await client.call(order, 'order-1').ship();

// More than there is.
await client.call(order, 'order-2').place({ item: 'lamp', quantity: 5 });
await reaches('order-2', 'sold-out');

// Paid after its deadline.
await client.call(order, 'order-3').place({ item: 'lamp', quantity: 2, payWithin: '1s' });
await reaches('order-3', 'expired');
await client.call(order, 'order-3').paid('charge-3');
await isRefunded('charge-3');

// Paid, but not shipped in time.
await client.call(order, 'order-4').place({ item: 'lamp', quantity: 2, shipWithin: '1s' });
await reaches('order-4', 'unpaid');
await client.call(order, 'order-4').paid('charge-4');
await isRefunded('charge-4');

// The provider hangs. This customer's shop speaks only HTTP, and is sent the outcome as a server-sent event.
const api = `http://127.0.0.1:${worker.port}/v1`;
const post = (handler: string, input: unknown) =>
  fetch(`${api}/call/order/${handler}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ key: 'order-5', input }),
  }).then((response) => response.text());
const awaitStatus = (statuses: string) =>
  fetch(`${api}/watch?operator=order&key=order-5&until=status=${statuses}`)
    .then((response) => response.text())
    .then((events) => JSON.parse(/^data: (.*)/m.exec(events)![1]!).status);
await post('place', { item: 'lamp', quantity: 2 });
await awaitStatus('unpaid');
await post('pay', 'hangs');
console.log(`The HTTP caller hears: ${await awaitStatus('paid|failed')}`);
await isRefunded('order-5');
const lamps = await client.call(stock, 'lamp').add(0);

await client.close();
await worker.stop();
console.log(`Lamps in stock: ${lamps}`);
