import type { AddressInfo } from 'node:net';
import { keepSecret } from '../base/log/secrets.js';
import { createApp, handlerOf } from './app.js';
import { FinishNotice } from './finish-notice.js';
import { Gateway } from './gateway.js';
import { Guard } from './guard.js';
import { listen } from './listener.js';
import { checkServerOptions, type ServerOptions } from './options.js';
import type { Served } from './served-worker.js';

/** A worker's server. */
export interface HttpServer {
  readonly port: number;
  /** Answers whoever still waits, and frees the port. */
  close(): Promise<void>;
}

/** Serves the dashboard, the API, the probes and the metrics, and says where. */
export async function serve(served: Served, options: ServerOptions): Promise<HttpServer> {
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

function announce({ log }: Served, guard: Guard, { address, family, port }: AddressInfo, isSecure: boolean): void {
  const url = `${isSecure ? 'https' : 'http'}://${family === 'IPv6' ? `[${address}]` : address}:${port}`;
  if (!guard.isLoopback && !guard.hasToken) {
    log.warn(`Only the probes and /metrics are served at ${url}: beyond loopback, the rest needs KEYLOOM_TOKEN.`);
    return;
  }
  const signIn = guard.hasToken ? ' (any user name, and the token as the password)' : '';
  log.info(`The dashboard is at ${url}/${signIn}`);
}
