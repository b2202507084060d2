// A counter as a Restate virtual object, and its callers. Each is given a process of its own.
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { createServer } from 'node:http2';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { deferred } from '../../src/base/async/deferred.js';
import type { Figures } from '../harness/trial.js';
import { type Calling, makeCalls } from '../workloads/calls.js';

interface ObjectContext {
  get(name: string): Promise<number | null>;
  set(name: string, value: number): void;
}

/** Serves the object with the SDK that is installed in this folder, and gives the port. */
export async function serve(installed: string): Promise<number> {
  // The SDK needs this of Node 22.
  if (!('withResolvers' in Promise)) Object.assign(Promise, { withResolvers: deferred });
  process.env.RESTATE_LOGGING = 'ERROR';
  const sdk = createRequire(join(installed, 'package.json'))('@restatedev/restate-sdk');
  const add = async (ctx: ObjectContext, amount: number): Promise<number> => {
    const total = ((await ctx.get('total')) ?? 0) + amount;
    ctx.set('total', total);
    return total;
  };
  // Keyloom keeps no history of finished calls, so Restate is not made to.
  const counter = sdk.object({ name: 'counter', handlers: { add }, options: { journalRetention: 0 } });
  const server = createServer(sdk.createEndpointHandler({ services: [counter] })).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return (server.address() as AddressInfo).port;
}

/** Plain requests on kept connections, which cost far less than the `fetch` of Restate's own client. */
export function callAll(port: number, calling: Calling): Promise<Figures> {
  const agent = new Agent({ keepAlive: true, noDelay: true });
  const options = { agent, port, host: '127.0.0.1', method: 'POST', headers: { 'content-type': 'application/json' } };
  const add = (key: string, amount: number): Promise<number> =>
    new Promise((resolve, reject) => {
      const sending = request({ ...options, path: `/counter/${key}/add` }, (response) => {
        let body = '';
        response.on('data', (piece) => {
          body += piece;
        });
        response.on('end', () => (response.statusCode === 200 ? resolve(Number(body)) : reject(new Error(body))));
      });
      sending.on('error', reject).end(String(amount));
    });
  return makeCalls(calling, add);
}
