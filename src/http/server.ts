/*
 * The http folder is the server that a worker runs when it is given a port: health probes, Prometheus metrics, the
 * HTTP API and the dashboard. Any worker serves the API for its whole job, through an ordinary Keyloom client.
 *
 * A request passes through these files in order:
 * - `listener.ts` accepts the connection, and limits the size of headers and the time that a request takes to arrive.
 * - `app.ts` routes it with Hono, after `guard.ts` has checked its Host, Origin and token.
 * - `request.ts` reads its headers, query and body, and `validate.ts` checks them against the route's zod schemas.
 * - The handler in `routes/` runs it against the job through `gateway.ts`. `event-stream.ts` writes server-sent events.
 * - A failure anywhere is thrown as a `Problem` (`problem.ts`): an error code, which fixes the status, and a message.
 * `openapi.ts` describes the same routes, and `dashboard/` is the page, which runs in a browser and uses only the API.
 *
 * Invariants:
 * - The guard runs before anything of a request's query or body is read. Only the probes and `/metrics` bypass it.
 * - Beyond loopback, the API and the dashboard are off unless a token is set.
 * - The probes and `/metrics` answer without Redis. A request that needs Redis fails soon after an outage begins.
 * - Other folders import only `options.ts` and types from here, apart from one dynamic import of this file. A process
 *   that serves no port therefore loads neither Hono nor zod, and no public type mentions them.
 */
import type { AddressInfo } from 'node:net';
import { keepSecret } from '../base/log/secrets.js';
import { createApp, handlerOf } from './app.js';
import { FinishNotice } from './finish-notice.js';
import { Gateway } from './gateway.js';
import { Guard } from './guard.js';
import { listen } from './listener.js';
import { checkServerOptions, type ServerOptions } from './options.js';
import type { ServedWorker } from './served-worker.js';

/** A worker's server. */
export interface HttpServer {
  readonly port: number;
  /** Answers the requests in flight, with 503 if they do not finish at once, and frees the port. */
  close(): Promise<void>;
}

/** Serves the dashboard, the API, the probes and the metrics, and logs the address. */
export async function serve(served: ServedWorker, options: ServerOptions): Promise<HttpServer> {
  checkServerOptions(options);
  for (const token of [options.token, options.readToken]) if (token !== undefined) keepSecret(token);
  let gateway: Gateway;
  const finish = new FinishNotice();
  const listener = await listen(options, (address) => {
    const guard = new Guard(options, address.address);
    announce(served, guard, address, options.tls !== undefined);
    gateway = new Gateway(served);
    const handle = handlerOf(createApp(served, guard, gateway));
    return (request, response) => {
      finish.noteRequest(request.url);
      return handle(request, response);
    };
  });
  const close = async (): Promise<void> => {
    if (served.isBounded) await finish.linger(() => gateway.connected().status());
    await gateway.close().finally(listener.close);
  };
  let closing: Promise<void> | undefined;
  return {
    port: listener.address.port,
    close: () => (closing ??= close()),
  };
}

function announce(
  { log }: ServedWorker,
  guard: Guard,
  { address, family, port }: AddressInfo,
  isSecure: boolean,
): void {
  const url = `${isSecure ? 'https' : 'http'}://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
  if (!guard.isLoopback && !guard.hasToken) {
    log.warn(`Only the probes and /metrics are served at ${url}: beyond loopback, the rest needs KEYLOOM_TOKEN.`);
    return;
  }
  const signIn = guard.hasToken ? ' (any user name, and the token as the password)' : '';
  log.info(`The dashboard is at ${url}/${signIn}`);
}
