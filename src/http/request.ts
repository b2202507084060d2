import type { IncomingMessage } from 'node:http';
import { messageOf, show } from '../base/describe.js';
import { BIG_INTEGERS } from '../base/encoding/big-integers.js';
import { type BigIntegerChoice, parseExactJson } from '../base/encoding/exact-json.js';
import { isPlainObject } from '../base/encoding/json-text.js';
import { MAX_KEY_CHARS, MAX_MESSAGE_BYTES } from '../base/limits.js';
import { wholeNumber } from '../base/settings.js';
import { toMs } from '../base/time/duration.js';
import { invalid, Problem } from './problem.js';

/** The largest message, with room for its key and options. */
export const MAX_BODY_BYTES: number = MAX_MESSAGE_BYTES + 64 * 1024;

/** The named parts of a query or a body. Whatever is unknown or of the wrong type is refused by name. */
export class Fields {
  constructor(
    private readonly values: Record<string, unknown>,
    private readonly where: 'query' | 'body',
    known: readonly string[],
  ) {
    const unknown = Object.keys(values).find((name) => !known.includes(name));
    if (unknown !== undefined) {
      throw invalid(`The ${where} has no field ${show(unknown)}; its fields are ${known.join(', ')}.`);
    }
  }

  any(name: string): unknown {
    return this.values[name];
  }

  /** For a field that must be there, once one of the methods below has read it. */
  missing(name: string): never {
    throw invalid(`The ${this.where} lacks the field '${name}'.`);
  }

  text(name: string): string | undefined {
    return this.checked(name, 'text', (value) => typeof value === 'string');
  }

  key(name: string): string | number | bigint | undefined {
    return this.checked(name, 'text or a number', (value) => ['string', 'number', 'bigint'].includes(typeof value));
  }

  texts(name: string, max: number): string[] | undefined {
    const fits = (value: unknown): boolean =>
      Array.isArray(value) && value.length <= max && value.every((item) => typeof item === 'string');
    return this.checked(name, `a list of at most ${max} texts`, fits);
  }

  flag(name: string): boolean | undefined {
    return this.checked(name, 'true or false', (value) => typeof value === 'boolean');
  }

  wholeNumber(name: string, min: number, max: number): number | undefined {
    return this.converted(name, (value, what) => {
      const isDigits = this.where === 'query' && /^\d+$/.test(value as string);
      return wholeNumber((isDigits ? Number(value) : value) as number, what, min, max);
    });
  }

  /** In milliseconds. */
  duration(name: string, minMs = 0, maxMs: number = Number.MAX_SAFE_INTEGER): number | undefined {
    return this.converted(name, (value, what) =>
      wholeNumber(toMs(value as string, what), `${what}, in milliseconds,`, minMs, maxMs),
    );
  }

  private checked<T>(name: string, wanted: string, fits: (value: unknown) => boolean): T | undefined {
    return this.converted(name, (value, what) => {
      if (fits(value)) return value as T;
      throw new Error(`${what} is ${show(value)}, but it must be ${wanted}.`);
    });
  }

  /** Many languages write null for what is not set. */
  private converted<T>(name: string, convert: (value: unknown, what: string) => T): T | undefined {
    const value = this.values[name] ?? undefined;
    try {
      return value === undefined ? undefined : convert(value, `The field '${name}'`);
    } catch (error) {
      throw invalid(messageOf(error));
    }
  }
}

/** Lenient decoding would look up another key than the one that was meant. */
export function queryOf({ url = '' }: IncomingMessage, known: readonly string[]): Fields {
  const query = url.includes('?') ? url.slice(url.indexOf('?') + 1) : '';
  try {
    decodeURIComponent(query);
  } catch {
    throw invalid('The query is not percent-encoded UTF-8.');
  }
  const pairs = [...new URLSearchParams(query)];
  const values = Object.fromEntries(pairs);
  if (Object.keys(values).length < pairs.length) throw invalid('The query names a field twice.');
  return new Fields(values, 'query', known);
}

/** Another site's page cannot send this content type without a preflight, which is never granted. */
export async function bodyOf(request: IncomingMessage, known: readonly string[]): Promise<Fields> {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = request.headers;
  if (!/^application\/json\s*(;\s*charset="?utf-?8"?\s*)?$/i.test(type) || encoding !== 'identity') {
    throw new Problem('not-json', 'The body must be uncompressed UTF-8, with "Content-Type: application/json".');
  }
  const bytes = await bytesOf(request);
  // Only a message's input and key can be of any type.
  const bigIntegers = known.includes('input') ? bigIntegersOf(request) : undefined;
  const body = bytes.length > 0 ? parseExactJson(bytes, 'The body', bigIntegers) : {};
  if (!isPlainObject(body)) throw invalid(`The body is ${show(body)}, but it must be an object.`);
  return new Fields(body, 'body', known);
}

function bigIntegersOf({ url = '' }: IncomingMessage): BigIntegerChoice {
  const given = url.includes('?') ? new URLSearchParams(url.slice(url.indexOf('?'))).get('bigIntegers') : null;
  const as = BIG_INTEGERS.find((choice) => choice === given);
  if (given !== null && !as) throw invalid(`The query's bigIntegers is ${show(given)}, but it must be bigint or text.`);
  return { as, advice: 'add ?bigIntegers=bigint or ?bigIntegers=text to the URL' };
}

/** The header's draft standard puts the key in quotes, and most callers do not. */
export function idempotencyKeyOf({ headersDistinct }: IncomingMessage): string | undefined {
  const given = headersDistinct['idempotency-key'];
  if (!given) return undefined;
  const key = given[0]!.replace(/^"(.*)"$/, '$1');
  if (given.length === 1 && key.length <= MAX_KEY_CHARS && /^[ -~]+$/.test(key)) return key;
  throw invalid(`The Idempotency-Key must be given once, as 1 to ${MAX_KEY_CHARS} printable ASCII characters.`);
}

async function bytesOf(request: IncomingMessage): Promise<Buffer> {
  const checkSize = (bytes: number): void => {
    if (bytes > MAX_BODY_BYTES) throw new Problem('too-large', `The body is larger than ${MAX_BODY_BYTES} bytes.`);
  };
  checkSize(Number(request.headers['content-length'] ?? 0));
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    // The connection must outlive a refusal, which is sent over it.
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      bytes += chunk.length;
      checkSize(bytes);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  } catch (error) {
    throw error instanceof Problem ? error : invalid('The body was cut short.');
  }
}
