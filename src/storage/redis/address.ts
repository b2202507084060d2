import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { createSecureContext } from 'node:tls';
import { messageOf, show, withoutCredentials } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { keepSecret } from '../../base/log/secrets.js';
import { checkOptions } from '../../base/settings.js';
import { type CredentialSources, loginOf, type RedisCredentials } from './credentials.js';
import type { Login } from './login.js';

export type { RedisCredentials };

/** Certificates as PEM text. Each takes the place of the file that the address names for it. */
export interface RedisTls {
  /** The authorities to trust, in place of Node's own. */
  ca?: string | Buffer;
  /** The client's certificate, for a server that asks for one. */
  cert?: string | Buffer;
  /** The private key of `cert`. */
  key?: string | Buffer;
  /** Opens an encrypted `key`. */
  passphrase?: string;
  /** The name that every server's certificate must bear. The default is the host that is connected to. */
  servername?: string;
}

/**
 * Where a Redis is: `redis://host:6379` for a standalone one or any node of a Cluster, and
 * `redis+sentinel://host1:26379,host2:26379/name` for Sentinel. `rediss` in place of `redis` means TLS.
 */
export type RedisAddress =
  | string
  | {
      /** The address as text. */
      url: string;
      /** Certificates for a `rediss` address. */
      tls?: RedisTls;
      /** Gives a password that changes, such as an IAM or Entra token, in place of one in `url`. */
      credentials?: RedisCredentials;
      /** The same for the Sentinels, which have a login of their own. */
      sentinelCredentials?: RedisCredentials;
    };

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** The settings to connect and log in to one server. They are plain data, so they can be sent to another thread. */
export interface ConnectionSettings extends Endpoint {
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly db: number;
  readonly tls?: RedisTls;
}

export const nameOf = ({ host, port }: Endpoint): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

const FORM = /^(rediss?)(\+sentinel)?:\/\/(?:([^/?#]*)@)?([^/?#@]+)(?:\/([^?#]*))?(?:\?([^#]*))?$/;
const HOST = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i;
const FILES = ['ca', 'cert', 'key'] as const;
const TLS_PARAMETERS = [...FILES, 'servername'];
const LOGIN_PARAMETERS = ['usernameFile', 'passwordFile'];
const SENTINEL_PARAMETERS = ['sentinelUsername', 'sentinelPassword', 'sentinelUsernameFile', 'sentinelPasswordFile'];

/** Begins the error for a bad address. `shown` is the quoted address, or else 'missing' or 'not text'. */
const notValid = (shown: string): string =>
  shown === 'missing' || shown === 'not text'
    ? `The Redis address is ${shown}`
    : `The Redis address ${shown} is not valid`;

/** A parsed and validated Redis address. */
export class Address {
  /** The address without credentials, for logs and errors. */
  readonly shown: string;
  /** Redis servers, or Sentinels if there is a `masterName`. */
  readonly hosts: readonly Endpoint[];
  readonly masterName: string | undefined;
  readonly login: Login;
  readonly sentinelLogin: Login;
  private readonly db: number;
  // Private at run time too, so that printing an address shows no secret.
  readonly #parameters: ReadonlyMap<string, string>;
  readonly #tls: RedisTls | undefined;
  /** The last contents that were read of each certificate file. */
  readonly #lastRead = new Map<string, string>();

  /** `subject` begins the sentence of an error, given the address as it may be shown. */
  constructor(address: RedisAddress, subject = notValid) {
    const isObject = typeof address === 'object' && address !== null;
    // `checkOptions` prints a value that is no options object, which here may hold a password, so it is guarded.
    if (isObject && 'url' in address)
      checkOptions(address, 'A Redis address', ['url', 'tls', 'credentials', 'sentinelCredentials']);
    const { url, tls, credentials, sentinelCredentials } = isObject
      ? address
      : ({ url: address } as Exclude<RedisAddress, string>);
    this.shown = typeof url === 'string' ? withoutCredentials(url) : '';
    const refuse = (advice: string): never => {
      const given = typeof url === 'string' ? show(this.shown) : address === undefined ? 'missing' : 'not text';
      throw new SetupError(`${subject(given)}: ${advice}.`);
    };
    const unescaped = (text: string): string => {
      try {
        return decodeURIComponent(text);
      } catch {
        return refuse('write a percent sign as %25');
      }
    };

    const parts = typeof url === 'string' ? FORM.exec(url) : null;
    if (typeof url === 'string' && /^rediss?(\+sentinel)?:\/\/.*[/?#].*@/.test(url))
      refuse('write /, ? and # in a password as %2F, %3F and %23, and @ in a parameter as %40');
    const [, scheme, sentinel, login = '', hosts, path = '', query = ''] =
      parts ?? refuse("give one such as 'redis://127.0.0.1:6379'");
    this.hosts = hosts!.split(',').map((text) => {
      const [, bracketed, plain, port = sentinel ? 26_379 : 6379] = HOST.exec(text) ?? [];
      const host = bracketed ?? plain;
      if (host !== undefined && Number(port) >= 1 && Number(port) <= 65_535) return { host, port: Number(port) };
      return refuse('write each host as name:port, with commas between them');
    });

    const steps = path.split('/').filter(Boolean).map(unescaped);
    this.masterName = sentinel && (steps.shift() ?? refuse("end it with the master's name, as in /mymaster"));
    if (!/^\d*$/.test(steps.join('/'))) refuse('only the number of a database may follow, as in /2');
    const [username = '', ...password] = login.split(':').map(unescaped);
    this.db = Number(steps[0] ?? 0);

    // Not URLSearchParams, which would read a plus sign in a password as a space.
    const pairs = query
      .split('&')
      .filter(Boolean)
      .map((pair) => pair.split('=').map(unescaped));
    this.#parameters = new Map(pairs.map(([name, ...value]) => [name!, value.join('=')]));
    const known = [
      ...(scheme === 'rediss' ? TLS_PARAMETERS : []),
      ...(sentinel ? SENTINEL_PARAMETERS : []),
      ...LOGIN_PARAMETERS,
    ];
    if (scheme !== 'rediss' && (tls !== undefined || TLS_PARAMETERS.some((name) => this.#parameters.has(name))))
      refuse('settings for TLS need an address that starts with rediss');
    // The name is not shown, since it may be a piece of a password.
    if ([...this.#parameters.keys()].some((name) => !known.includes(name)))
      refuse(`its only parameters are ${known.join(', ')}`);
    if (tls !== undefined) {
      if (typeof tls !== 'object' || Buffer.isBuffer(tls)) refuse('its tls must be an object such as { ca }');
      checkOptions(tls, 'The tls of a Redis address', [...TLS_PARAMETERS, 'passphrase']);
    }
    this.#tls = scheme === 'rediss' ? (tls ?? {}) : undefined;
    keepSecret(tls?.passphrase);

    if (sentinelCredentials !== undefined && !sentinel) refuse('sentinelCredentials need an address with +sentinel');
    const parameter = (name: string): string | undefined => this.#parameters.get(name);
    const forServers: CredentialSources = {
      username,
      password: password.join(':'),
      usernameFile: parameter('usernameFile'),
      passwordFile: parameter('passwordFile'),
      credentials,
    };
    const forSentinels: CredentialSources = {
      username: parameter('sentinelUsername'),
      password: parameter('sentinelPassword'),
      usernameFile: parameter('sentinelUsernameFile'),
      passwordFile: parameter('sentinelPasswordFile'),
      credentials: sentinelCredentials,
    };
    this.login = loginOf(forServers, '', refuse);
    this.sentinelLogin = loginOf(forSentinels, 'Sentinel ', refuse);
  }

  /** Throws a one-sentence `SetupError` if the certificates cannot be read or used. */
  checkCertificates(): void {
    const { tls } = this.optionsFor(this.hosts[0]!);
    if (!tls) return;
    const refuse = (reason: string): never => {
      throw new SetupError(`The certificates for Redis at ${this.shown} cannot be used: ${reason}.`);
    };
    if ((tls.cert === undefined) !== (tls.key === undefined)) refuse('give both cert and key, or neither');
    // Node would treat such a `ca` as an empty list, and trust no server.
    if (tls.ca !== undefined && !String(tls.ca).includes('-----BEGIN')) refuse('ca holds no PEM text');
    try {
      createSecureContext(tls);
    } catch (error) {
      refuse(messageOf(error));
    }
  }

  /**
   * How to connect to a Redis server, with the credentials of the last `login.refresh()`. Certificates are read each
   * time, so renewed ones need no restart.
   */
  optionsFor({ host, port }: Endpoint): ConnectionSettings {
    const access = { host, port, ...this.login.current, db: this.db };
    if (!this.#tls) return access;
    const tls = { ...this.#tls };
    tls.servername ??= this.#parameters.get('servername') ?? (isIP(host) ? undefined : host);
    for (const name of FILES) tls[name] ??= this.read(name);
    return { ...access, tls };
  }

  /** Like `optionsFor`, but with the Sentinels' own login. */
  optionsForSentinel(endpoint: Endpoint): ConnectionSettings {
    return { ...this.optionsFor(endpoint), ...this.sentinelLogin.current, db: 0 };
  }

  private read(name: (typeof FILES)[number]): string | undefined {
    const path = this.#parameters.get(name);
    if (path === undefined) return undefined;
    try {
      return this.#lastRead.set(name, readFileSync(path, 'utf8')).get(name);
    } catch (error) {
      // A file may be gone for a moment while it is renewed.
      if (this.#lastRead.has(name)) return this.#lastRead.get(name);
      // The error omits the path, in case the user has put the private key itself in its place.
      const { code } = error as NodeJS.ErrnoException;
      throw new SetupError(`The ${name} file for Redis at ${this.shown} cannot be read (${code}): check its path.`);
    }
  }
}
