import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { checkOptions, wholeNumber } from '../base/settings.js';

/** Where a worker serves its dashboard, HTTP API, probes and metrics, and to whom. */
export interface ServerOptions {
  /** The port to serve on; 0 picks a free one. Without it nothing listens. */
  port?: number;
  /** The address to listen on. The default is `127.0.0.1`. Beyond loopback, the dashboard and API need a token. */
  host?: string;
  /** A secret that gives full access. Once either token is set, every route but the probes and `/metrics` needs one. */
  token?: string;
  /** A secret that gives read-only access: no call, send, retry, discard, savepoint or profile. */
  readToken?: string;
  /** Serves HTTPS instead of HTTP, with this certificate chain and private key as PEM text. */
  tls?: { cert: string; key: string };
  /**
   * Host names under which the server may be reached, such as a proxy's. `localhost` and IP addresses are always
   * allowed.
   */
  allowedHosts?: readonly string[];
}

export const SERVER_OPTIONS = ['port', 'host', 'token', 'readToken', 'tls', 'allowedHosts'] as const;

const MIN_TOKEN_CHARS = 16;

/** Throws a `SetupError` for a bad option. No message shows a token or a TLS key, not even an invalid one. */
export function checkServerOptions({ port, host, token, readToken, tls, allowedHosts = [] }: ServerOptions): void {
  wholeNumber(port!, 'The port', 0, 65_535);
  // With an empty host, Node would listen on every address.
  if (host !== undefined && (typeof host !== 'string' || host === '')) {
    throw new SetupError(`The host is ${show(host)}, but it must be an address such as '127.0.0.1'.`);
  }
  checkToken(token, 'The token');
  checkToken(readToken, 'The read-only token');
  if (token !== undefined && token === readToken) {
    throw new SetupError('The token and the read-only token are the same, but they must differ.');
  }
  if (tls !== undefined) {
    if (!tls?.cert || !tls.key) throw new SetupError('The tls option needs a cert and a key, both as PEM text.');
    checkOptions(tls, 'The tls option', ['cert', 'key']);
  }
  const isName = (name: unknown): boolean => typeof name === 'string' && /^[\w-]+(\.[\w-]+)*$/.test(name);
  if (!Array.isArray(allowedHosts) || !allowedHosts.every(isName)) {
    throw new SetupError(
      `The allowed hosts are ${show(allowedHosts)}, but they must be names such as 'jobs.example.com', without scheme, port or wildcard.`,
    );
  }
}

function checkToken(token: string | undefined, what: string): void {
  if (token === undefined || (typeof token === 'string' && token.length >= MIN_TOKEN_CHARS && /^[!-~]+$/.test(token))) {
    return;
  }
  throw new SetupError(
    `${what} must be at least ${MIN_TOKEN_CHARS} printable ASCII characters without spaces: make one with "openssl rand -hex 24".`,
  );
}
