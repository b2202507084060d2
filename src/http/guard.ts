import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { BlockList, isIP } from 'node:net';
import { show } from '../base/describe.js';
import type { Access } from './bodies.js';
import type { ServerOptions } from './options.js';
import { Problem } from './problem.js';

type Incoming = Pick<IncomingMessage, 'method' | 'headers'>;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/**
 * Authenticates requests, and refuses those that another site makes a browser send, whether by cross-site request
 * forgery (checked by Origin) or by DNS rebinding (checked by Host). Each check throws a `Problem`.
 */
export class Guard {
  /** Whether only this machine can reach the server. */
  readonly isLoopback: boolean;
  private readonly allowedHosts: ReadonlySet<string>;
  private readonly digests: [Access, Buffer][] = [];

  /**
   * `address` is the IP address that was bound, and not the configured host, whose name may only look like loopback.
   */
  constructor({ token, readToken, allowedHosts = [] }: ServerOptions, address: string) {
    this.isLoopback = LOOPBACK.check(address, isIP(address) === 6 ? 'ipv6' : 'ipv4');
    this.allowedHosts = new Set(allowedHosts.map((name) => name.toLowerCase()));
    if (token !== undefined) this.digests.push(['full', digestOf(token)]);
    if (readToken !== undefined) this.digests.push(['read', digestOf(readToken)]);
  }

  get hasToken(): boolean {
    return this.digests.length > 0;
  }

  /** Checks a request for `/metrics`, which needs no token. Beyond loopback, any Host is accepted. */
  admitScrape(request: Incoming): void {
    if (this.isLoopback) this.checkHost(request);
  }

  /**
   * Checks a request, and returns what its token allows. `challenge` is the scheme that a 401 names: `Basic` for the
   * dashboard's files, since only that makes a browser prompt for the token, and `Bearer` for the API.
   */
  admit(request: Incoming, challenge: 'Basic' | 'Bearer'): Access {
    if (!this.isLoopback && !this.hasToken) {
      throw new Problem(
        'api-off',
        'The dashboard and the API are off, because this worker listens beyond loopback without a token: set KEYLOOM_TOKEN.',
      );
    }
    // Beyond loopback the server's names are unknown, and DNS rebinding gains nothing without the token.
    if (this.isLoopback || this.allowedHosts.size > 0) this.checkHost(request);
    this.checkOrigin(request);
    const access = this.hasToken ? this.accessOf(request, challenge) : 'full';
    if (access === 'read' && !isRead(request)) {
      throw new Problem('read-only', 'This token is read-only, and the request needs the full one.');
    }
    return access;
  }

  /**
   * Prevents DNS rebinding: another site can point its own name at this machine, but not an IP address or `localhost`.
   */
  private checkHost({ headers }: Incoming): void {
    const name = urlOf(`http://${headers.host ?? ''}`)?.hostname ?? '';
    if (isIP(name.replace(/^\[|\]$/g, '')) || name === 'localhost' || this.allowedHosts.has(name)) return;
    throw new Problem(
      'foreign-host',
      `This worker is not known as ${show(headers.host ?? '')}: use its address, or add the name to --allowed-hosts.`,
    );
  }

  private checkOrigin(request: Incoming): void {
    const { origin, host, 'sec-fetch-site': site, 'sec-fetch-mode': mode } = request.headers;
    const isLink = mode === 'navigate' && isRead(request);
    const isForeign = (site === 'cross-site' || site === 'same-site') && !isLink;
    if (!isForeign && (origin === undefined || this.isOwnOrigin(origin, host))) return;
    throw new Problem(
      'foreign-origin',
      `A page from ${origin === undefined ? 'another site' : show(origin)} may not use this worker. If that is a proxy in front of it, add its name to --allowed-hosts.`,
    );
  }

  /** The scheme is not compared, since a proxy may have terminated TLS. */
  private isOwnOrigin(origin: string, host: string | undefined): boolean {
    const url = /^https?:/.test(origin) ? urlOf(origin) : undefined;
    if (!url) return false;
    return url.host === urlOf(`${url.protocol}//${host ?? ''}`)?.host || this.allowedHosts.has(url.hostname);
  }

  private accessOf({ headers }: Incoming, challenge: string): Access {
    const token = tokenIn(headers.authorization ?? '');
    const digest = digestOf(token ?? '');
    const [match] = this.digests.filter(([, known]) => timingSafeEqual(known, digest));
    if (match) return match[0];
    const how = challenge === 'Basic' ? 'as the password, with any user name' : 'as "Authorization: Bearer TOKEN"';
    throw new Problem('unauthorized', `${token ? 'The token is wrong' : 'A token is needed'}: give it ${how}.`, {
      headers: { 'www-authenticate': `${challenge} realm="Keyloom"` },
    });
  }
}

function tokenIn(authorization: string): string | undefined {
  const [, scheme, credentials] = /^(bearer|basic) +(\S+)$/i.exec(authorization) ?? [];
  if (scheme?.toLowerCase() !== 'basic') return credentials;
  const pair = Buffer.from(credentials!, 'base64').toString();
  return pair.slice(pair.indexOf(':') + 1);
}

/** Tokens are compared by digest: all digests have one length, so the time taken reveals nothing of a token's. */
const digestOf = (token: string): Buffer => createHash('sha256').update(token).digest();
const isRead = ({ method }: Incoming): boolean => method === 'GET' || method === 'HEAD';
const urlOf = (text: string): URL | undefined => (URL.canParse(text) ? new URL(text) : undefined);
