// Starts a worker and plays three customers, with deadlines of a second. In production the two are separate programs.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, start } from 'keyloom';
import app, { order, type Status, stock } from './job.js';

const worker = await start(app);
const client = await connect('orders');

async function reaches(id: string, status: Status): Promise<void> {
  while ((await client.state(order, id)).status !== status) await sleep(50);
}

await client.call(stock, 'lamp').add(3);

// Paid in time, and shipped late. A repeat with the same idempotency key, say from a double click, has no effect.
await client.call(order, 'order-1').place({ item: 'lamp', quantity: 1, shipWithin: '1s' });
await reaches('order-1', 'unpaid');
await client.call(order, 'order-1', { idempotencyKey: 'payment-1' }).pay();
await client.call(order, 'order-1', { idempotencyKey: 'payment-1' }).pay();
await reaches('order-1', 'overdue');
await client.call(order, 'order-1').ship();

// More than there is.
await client.call(order, 'order-2').place({ item: 'lamp', quantity: 5 });
await reaches('order-2', 'sold-out');

// Not paid in time, so its lamps go back on the shelf.
await client.call(order, 'order-3').place({ item: 'lamp', quantity: 2, payWithin: '1s' });
await reaches('order-3', 'expired');
const refusal = await client
  .call(order, 'order-3')
  .pay()
  .catch((error: Error) => error.message);
const lamps = await client.call(stock, 'lamp').add(0);

await client.close();
await worker.stop();
console.log(`The late payment was refused: ${refusal}`);
console.log(`Lamps in stock: ${lamps}`);
