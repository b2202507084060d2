// Starts a worker and a server that plays two customers' endpoints. In production these are separate programs.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, start } from 'keyloom';
import app, { endpoint, services, type WebhookEvent } from './job.js';

const down = new Set(['/globex']);
const customers = createServer(async (request, response) => {
  const { type } = (await json(request)) as WebhookEvent;
  const isDown = down.has(request.url!);
  if (!isDown) console.log(`${request.url} got ${type}`);
  response.writeHead(isDown ? 503 : 204, { connection: 'close' }).end();
}).listen(0, '127.0.0.1');
await once(customers, 'listening');

const worker = await start(app, { services });
const client = await connect(app);
const delivered = (name: string, count: number) => client.waitFor(endpoint, name, (state) => state.delivered === count);

for (const name of ['globex', 'acme']) {
  await client.call(endpoint, name).register(`http://127.0.0.1:${(customers.address() as AddressInfo).port}/${name}`);
  for (const type of ['order.placed', 'order.paid']) await client.send(endpoint, name).deliver({ type });
}
await delivered('acme', 2);

// A pause for maintenance. The event waits, and is not tried meanwhile.
await client.pause(endpoint, 'acme');
await client.send(endpoint, 'acme').deliver({ type: 'order.shipped' });
await sleep(500);
console.log('acme is resumed');
await client.resume(endpoint, 'acme');
await delivered('acme', 3);

console.log('globex is up again');
down.clear();
await client.retryNow(endpoint, 'globex');
await delivered('globex', 2);

await client.close();
await worker.stop();
customers.close();
