import { once } from 'node:events';
import { createServer, type RequestListener, type Server, STATUS_CODES } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { within } from '../base/async/signal.js';
import { messageOf } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import type { ServerOptions } from './options.js';
import { invalid, Problem } from './problem.js';

const LIMITS = {
  /** In bytes. A URL with the longest key fits, even when percent-encoded. */
  maxHeaderSize: 64 * 1024,
  headersTimeout: 10_000,
  requestTimeout: 30_000,
  connectionsCheckingInterval: 1000,
  /** Longer than the idle timeout of common proxies, which would otherwise reuse a connection just as it closes. */
  keepAliveTimeout: 75_000,
  requireHostHeader: false,
};
/** How long `close` lets responses finish before it destroys their connections. */
const FLUSH_MS = 200;

/** A port that is being served. */
export interface Listener {
  readonly address: AddressInfo;
  close(): Promise<void>;
}

/** Listens, with limits on a request's header size and arrival time. `handlerFor` gets the address that was bound. */
export async function listen(
  { port, host = '127.0.0.1', tls }: ServerOptions,
  handlerFor: (address: AddressInfo) => RequestListener,
  limits: Partial<typeof LIMITS> = {},
): Promise<Listener> {
  const server = serverFor(tls, { ...LIMITS, ...limits });
  server.on('clientError', refuseMalformed);
  await once(server.listen(port, host), 'listening').catch((error: unknown) => {
    throw new SetupError(`The worker cannot listen on port ${port} of ${host}: ${messageOf(error)}.`);
  });
  // A failure to accept one connection, say for lack of file descriptors, must not end the worker.
  server.on('error', () => {});
  const address = server.address() as AddressInfo;
  server.on('request', handlerFor(address));
  return {
    address,
    async close() {
      const sweeping = setInterval(() => server.closeIdleConnections(), 10);
      await within(FLUSH_MS, once(server.close(), 'close'));
      clearInterval(sweeping);
      server.closeAllConnections();
    },
  };
}

function serverFor(tls: ServerOptions['tls'], limits: typeof LIMITS): Server {
  if (!tls) return createServer(limits);
  try {
    return createSecureServer({ ...limits, ...tls, handshakeTimeout: limits.headersTimeout });
  } catch (error) {
    throw new SetupError(`The TLS certificate and key must be PEM text, and belong together: ${messageOf(error)}.`);
  }
}

/**
 * Answers a request that Node could not parse or that timed out. Node's default response has no body to name the cause.
 */
function refuseMalformed(error: NodeJS.ErrnoException, socket: Duplex): void {
  const problem = problemOf(error);
  if (problem && socket.writable) {
    const { status, body } = problem;
    const head = `Content-Type: application/json\r\nContent-Length: ${Buffer.byteLength(body)}\r\nConnection: close`;
    socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${head}\r\n\r\n${body}`);
  }
  socket.destroy();
}

function problemOf({ code, message }: NodeJS.ErrnoException): Problem | undefined {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return new Problem('slow-request', 'The request took too long to arrive.');
  if (code === 'HPE_HEADER_OVERFLOW') {
    return new Problem('headers-too-large', `The URL and headers are larger than ${LIMITS.maxHeaderSize} bytes.`);
  }
  return code?.startsWith('HPE_') ? invalid(`The request is not valid HTTP/1.1: ${message}.`) : undefined;
}
