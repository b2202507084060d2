import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { messageOf, show, withoutCredentials } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { keepSecret } from '../../base/log/secrets.js';
import { checkChoice, checkOptions } from '../../base/settings.js';
import { checkName } from './names.js';

/** How to reach a Kafka cluster. */
export interface KafkaConnectionOptions {
  /**
   * The bootstrap brokers as `host:port`, in a list or separated by commas. The other brokers are discovered through
   * them.
   */
  brokers: string | readonly string[];
  /**
   * `true` for TLS with the default certificate authorities, or options of `tls.connect` such as `ca`, `cert` and
   * `key`.
   */
  tls?: boolean | ConnectionOptions;
  /** How to log in with SASL. By default the client does not log in. */
  sasl?: KafkaSasl;
  /** The name under which brokers log this client and apply quotas. The default is `keyloom`. */
  clientId?: string;
}

/** How to log in. A `token` function is called for each new connection. */
export type KafkaSasl =
  | { mechanism: 'plain' | 'scram-sha-256' | 'scram-sha-512'; username: string; password: string }
  | { mechanism: 'oauthbearer'; token: KafkaToken | (() => KafkaToken | Promise<KafkaToken>) };

/** An OAuth bearer token, with SASL extensions if the cluster asks for some. */
export type KafkaToken = string | { value: string; extensions?: Record<string, string> };

export interface Address {
  host: string;
  port: number;
}

export interface ConnectionSettings {
  bootstrapBrokers: Address[];
  tls: ConnectionOptions | undefined;
  sasl: KafkaSasl | undefined;
  clientId: string;
}

export const CONNECTION_OPTIONS = ['brokers', 'tls', 'sasl', 'clientId'] as const;

export function connectionSettings(options: KafkaConnectionOptions, what: string): ConnectionSettings {
  return {
    bootstrapBrokers: parseBrokers(options.brokers, `${what}'s brokers`),
    tls: tlsOf(options.tls, `${what}'s tls`),
    sasl: options.sasl === undefined ? undefined : saslOf(options.sasl, `${what}'s sasl`),
    clientId: checkName(options.clientId ?? 'keyloom', `${what}'s clientId`),
  };
}

export function addressText({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

function parseBrokers(brokers: string | readonly string[], what: string): Address[] {
  const list: unknown = typeof brokers === 'string' ? [brokers] : brokers;
  if (!Array.isArray(list) || list.length === 0 || list.some((entry) => typeof entry !== 'string')) {
    throw new SetupError(`${what} must name at least one broker, as text such as 'localhost:9092'.`);
  }
  const text = list.join(',');
  if (text.includes('@')) throw new SetupError(`${what} holds a user or password, which belongs in the sasl option.`);
  return text.split(',').map((entry) => {
    const parts = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(entry.trim());
    const port = Number(parts?.[3] ?? 9092);
    if (!parts || port < 1 || port > 65_535) {
      throw new SetupError(`${what} has ${show(withoutCredentials(entry))}, which is not of the form host:port.`);
    }
    return { host: parts[1] ?? parts[2]!, port };
  });
}

function tlsOf(tls: KafkaConnectionOptions['tls'], what: string): ConnectionOptions | undefined {
  if (tls === undefined || typeof tls === 'boolean') return tls ? {} : undefined;
  if (typeof tls !== 'object' || tls === null) {
    throw new SetupError(`${what} must be true, false or an object of options for tls.connect.`);
  }
  keepSecret(tls.passphrase);
  try {
    return { secureContext: createSecureContext(tls), ...tls };
  } catch (error) {
    // Node's message quotes a value of the wrong type, which may be the passphrase.
    throw new SetupError(`${what} cannot be used: ${messageOf(error).replace(/ Received .*/s, '')}`);
  }
}

function saslOf(sasl: KafkaSasl, what: string): KafkaSasl {
  if (typeof sasl !== 'object' || sasl === null) throw new SetupError(`${what} must be an object with a mechanism.`);
  const given: unknown = sasl.mechanism;
  const mechanism = checkChoice(typeof given === 'string' ? given.toLowerCase() : given, `${what}.mechanism`, [
    'plain',
    'scram-sha-256',
    'scram-sha-512',
    'oauthbearer',
  ]);
  const checked = { ...sasl, mechanism } as KafkaSasl;
  if (checked.mechanism === 'oauthbearer') {
    checkOptions(checked, what, ['mechanism', 'token']);
    if (!checked.token) throw new SetupError(`${what} needs a token, or a function that gives one.`);
    return checked;
  }
  checkOptions(checked, what, ['mechanism', 'username', 'password']);
  for (const name of ['username', 'password'] as const) {
    if (typeof checked[name] !== 'string' || checked[name] === '') throw new SetupError(`${what} needs a ${name}.`);
  }
  keepSecret(checked.password);
  return checked;
}
