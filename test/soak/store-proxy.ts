import { once } from 'node:events';
import { Agent, createServer, type IncomingMessage, request, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

/** What happens to requests while the store is in trouble. */
export type StoreTrouble = 'errors' | 'stall' | 'outage' | 'lost replies' | 'late writes';

export interface StoreProxy {
  readonly endpoint: string;
  /** Lasts for `ms` from the first request that it touches. Resolves to whether one came in `timeoutMs`. */
  disturb(trouble: StoreTrouble, ms: number, timeoutMs: number): Promise<boolean>;
  stop(): void;
}

const ERRORS = [
  [500, 'InternalError'],
  [503, 'SlowDown'],
] as const;

/** Starts an HTTP proxy on loopback in front of the run's S3 server. */
export async function startStoreProxy(port: number, log: (line: string) => void): Promise<StoreProxy> {
  const agent = new Agent({ keepAlive: true });
  let present: { trouble: StoreTrouble; touch(): void; ended: Promise<unknown> } | undefined;
  let errors = 0;

  async function forward({ method, url, headers }: IncomingMessage, body: Buffer) {
    const sent = request({ host: '127.0.0.1', port, agent, method, path: url, headers }).end(body);
    const [answer] = (await once(sent, 'response')) as [IncomingMessage];
    if (method === 'PUT' && url!.includes('.json')) log(`store: wrote ${url!.split('?')[0]}`);
    return { status: answer.statusCode!, headers: answer.headers, body: await buffer(answer) };
  }

  async function serve(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    const body = await buffer(incoming);
    const isWrite = incoming.method !== 'GET';
    const met = isWrite || present?.trouble !== 'late writes' ? present : undefined;
    met?.touch();
    if (met?.trouble === 'outage') return void response.destroy();
    if (met?.trouble === 'errors') {
      const [status, code] = ERRORS[errors++ % ERRORS.length]!;
      return void response.writeHead(status).end(`<Error><Code>${code}</Code></Error>`);
    }
    // The writer is told at once that its write has failed, and the write happens all the same.
    if (met?.trouble === 'late writes') response.destroy();
    if (met?.trouble === 'late writes' || met?.trouble === 'stall') await met.ended;
    if (met?.trouble === 'late writes') await sleep(700);
    const slow = setTimeout(log, 3000, `store: slow to answer ${incoming.method} ${incoming.url}`);
    const answer = await forward(incoming, body).finally(() => clearTimeout(slow));
    if (met?.trouble === 'lost replies') response.destroy();
    else if (!response.destroyed) response.writeHead(answer.status, answer.headers).end(answer.body);
  }

  const server = createServer((incoming, response) => void serve(incoming, response).catch(() => response.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    endpoint: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async disturb(trouble, ms, timeoutMs) {
      let touch = (): void => {};
      const touched = new Promise<boolean>((resolve) => {
        touch = () => resolve(true);
        setTimeout(resolve, timeoutMs, false).unref();
      });
      const ended = touched.then((was) => sleep(was ? ms : 0, was));
      present = { trouble, touch, ended };
      return ended.finally(() => {
        present = undefined;
      });
    },
    stop() {
      server.close().closeAllConnections();
      agent.destroy();
    },
  };
}
