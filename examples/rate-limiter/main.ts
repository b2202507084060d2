// Starts a worker and two web servers, and sends them requests in turn. In production each is a program of its own.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { connect, start } from 'keyloom';
import app from './job.js';
import { limitedServer } from './server.js';

const worker = await start(app);
const client = await connect(app);
const servers = [limitedServer(client), limitedServer(client)];
for (const server of servers) await once(server.listen(0, '127.0.0.1'), 'listening');

for (const [turn, apiKey] of ['ada', 'ada', 'ada', 'ada', 'bob'].entries()) {
  const { port } = servers[turn % 2]!.address() as AddressInfo;
  const response = await fetch(`http://127.0.0.1:${port}/`, { headers: { 'x-api-key': apiKey } });
  console.log(`server ${(turn % 2) + 1}  ${apiKey}  ${response.status}  ${await response.text()}`);
}

for (const server of servers) server.close();
await client.close();
await worker.stop();
