import Encoder from 'kafkajs/src/protocol/encoder.js';
import { messageOf, printable } from '../../../base/describe.js';
import { isSetupError, SetupError } from '../../../base/errors.js';
import { keepToken, redact } from '../../../base/log/secrets.js';
import type { KafkaSasl, KafkaToken } from '../connection-options.js';
import { Code } from './errors.js';

type SendSasl = (exchange: object) => Promise<string>;

const MAX_REASON_CHARS = 300;
/** Amazon MSK's message for a client that connects too often. It comes with the error code of a wrong password. */
const RATE_LIMITED = /too many connects/i;

/** A broker has refused the credentials, which does not prove that they are wrong. */
export class LoginRefused extends SetupError {
  /** Whether the broker's message shows that the refusal is a rate limit, and so is temporary. */
  get isRateLimit(): boolean {
    return RATE_LIMITED.test(this.message);
  }
}

/** The broker's last error during a login. */
export interface LoginAnswer {
  code?: unknown;
  message?: string;
}

/** Creates the SASL settings for one kafkajs connection. They are a copy, since kafkajs mutates them. */
export function kafkajsSasl(sasl: KafkaSasl, broker: string): object {
  if (sasl.mechanism !== 'oauthbearer') return { ...sasl };
  return {
    mechanism: sasl.mechanism,
    authenticationProvider: ({ saslAuthenticate }: { saslAuthenticate: SendSasl }) => ({
      authenticate: async () => presentToken(await tokenOf(sasl.token), saslAuthenticate, broker),
    }),
  };
}

async function tokenOf(source: KafkaToken | (() => KafkaToken | Promise<KafkaToken>)): Promise<KafkaToken> {
  try {
    return typeof source === 'function' ? await source() : source;
  } catch (cause) {
    if (isSetupError(cause)) throw cause;
    throw new Error(`The function that gives Kafka's OAuth token failed: ${messageOf(cause)}`, { cause });
  }
}

// kafkajs's own OAUTHBEARER ignores the broker's response, and so treats a refused token as a success.
async function presentToken(token: KafkaToken, send: SendSasl, broker: string): Promise<void> {
  const { value, extensions = {} } = typeof token === 'string' ? { value: token } : { ...token };
  const pairs = Object.entries(extensions).map(([name, text]) => `${name}=${text}`);
  if (typeof value !== 'string' || !/^\S+$/.test(value.trim()) || /\p{Cc}/u.test(value.trim() + pairs.join(''))) {
    throw new SetupError("Kafka's OAuth token must be text without spaces, and its extensions text on one line.");
  }
  keepToken(value.trim());
  const message = Buffer.from(['n,,', `auth=Bearer ${value.trim()}`, ...pairs, '', ''].join('\x01'));
  const serverError = await send({
    request: { encode: async () => new Encoder().writeBytes(message).buffer },
    response: { decode: async (bytes: Buffer) => bytes.toString('utf8', 4), parse: async (text: string) => text },
  });
  if (serverError === '') return;
  const status = /"status"\s*:\s*"(\w+)"/.exec(serverError)?.[1] ?? 'no reason given';
  throw new LoginRefused(`The Kafka broker ${broker} refused the OAuth token (${status}).`);
}

/** Returns a clearer error for a failed login, based on the broker's last error, or else `error` itself. */
export function explainedLoginError(
  sasl: KafkaSasl,
  broker: string,
  { code, message = '' }: LoginAnswer,
  error: unknown,
): unknown {
  const mechanism = sasl.mechanism.toUpperCase();
  const refused = (reason: string) => new SetupError(`The Kafka broker ${broker} ${reason}.`);
  if (code === Code.unsupportedMechanism) return refused(`does not offer the SASL mechanism ${mechanism}`);
  if (code === Code.illegalSaslState) return refused('does not use SASL on that port: leave the sasl option out');
  if (code === Code.authenticationFailed) {
    const what = sasl.mechanism === 'oauthbearer' ? 'token' : 'username or password';
    const reason = printable(redact(message).slice(0, MAX_REASON_CHARS)).replace(/\.$/, '');
    return new LoginRefused(`The Kafka broker ${broker} refused the ${what} (${mechanism}): ${reason}.`);
  }
  return error;
}
