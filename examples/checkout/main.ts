// Starts a worker and plays four customers, with deadlines of a second. In production the two are separate programs.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, start } from 'keyloom';
import app, { charge, order, type Status, stock } from './job.js';

const worker = await start(app);
const client = await connect(app);

async function reaches(id: string, status: Status): Promise<void> {
  while ((await client.state(order, id)).status !== status) await sleep(50);
}

async function isRefunded(id: string): Promise<void> {
  while (!(await client.state(charge, id)).refunded) await sleep(50);
}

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
const lamps = await client.call(stock, 'lamp').add(0);

await client.close();
await worker.stop();
console.log(`Lamps in stock: ${lamps}`);
