import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { MAX_HEADER_BYTES, MAX_HEADER_NAME_CHARS, MAX_HEADERS } from '../base/limits.js';

/**
 * Text that travels with a message beside its input, such as a tenant or a trace's id. There may be 32 headers, of
 * 8 KiB in all. A name has the characters of an HTTP header's name, but its case matters.
 */
export type MessageHeaders = Readonly<Record<string, string>>;

/** Headers as a sender gives them. One whose value is `undefined` is left out, even if it would be inherited. */
export type GivenHeaders = Readonly<Record<string, string | undefined>>;

// Many messages and timers share one object of headers, so it is never changed. No headers are `undefined`, not `{}`.

const NAME = new RegExp(`^[\\w!#$%&'*+.^\`|~-]{1,${MAX_HEADER_NAME_CHARS}}$`);
/** The encoding cannot store fields of these names. */
const UNSTORABLE_NAMES = ['__proto__', '__keys__'];

/** Returns `base` with the given headers set or removed. Throws if they are invalid, or the result is over a limit. */
export function withHeaders(base: MessageHeaders | undefined, given: unknown): MessageHeaders | undefined {
  if (given === undefined) return base;
  if (Object.prototype.toString.call(given) !== '[object Object]') {
    throw refusal(`The headers are ${show(given)}, but they must be a plain object whose values are text.`);
  }
  const headers = new Map(Object.entries(base ?? {}));
  for (const [name, value] of Object.entries(given as object)) {
    checkHeaderName(name);
    if (value === undefined) headers.delete(name);
    else if (isText(value)) headers.set(name, value);
    else throw refusal(`The header '${name}' is ${show(value)}, but it must be well-formed text.`);
  }
  if (headers.size === 0) return undefined;
  if (headers.size > MAX_HEADERS) {
    throw refusal(`The message would have ${headers.size} headers, but the limit is ${MAX_HEADERS}.`);
  }
  const result = Object.fromEntries(headers);
  const bytes = headerBytes(result);
  if (bytes <= MAX_HEADER_BYTES) return result;
  throw refusal(`The message's headers would take ${bytes} bytes, but the limit is ${MAX_HEADER_BYTES}.`);
}

/**
 * Returns `base` with those of `offered` added, in order, that are valid, fit the limits and are not there yet. It is
 * for headers that others have written, which must not make a message fail.
 */
export function withFitting(
  base: MessageHeaders | undefined,
  offered: Iterable<readonly [name: string, value: unknown]>,
): MessageHeaders | undefined {
  const headers = new Map(Object.entries(base ?? {}));
  let bytes = headerBytes(base);
  for (const [name, value] of offered) {
    if (headers.size === MAX_HEADERS) break;
    if (!isText(value) || !isName(name) || headers.has(name)) continue;
    const added = name.length + Buffer.byteLength(value);
    if (bytes + added > MAX_HEADER_BYTES) continue;
    bytes += added;
    headers.set(name, value);
  }
  return headers.size > 0 ? Object.fromEntries(headers) : undefined;
}

export function headerBytes(headers: MessageHeaders | undefined): number {
  let bytes = 0;
  if (headers) for (const [name, value] of Object.entries(headers)) bytes += name.length + Buffer.byteLength(value);
  return bytes;
}

export function checkHeaderName(name: string): string {
  if (isName(name)) return name;
  throw refusal(
    `A header cannot be named ${show(name)}: use 1 to ${MAX_HEADER_NAME_CHARS} letters, digits, dashes, dots, underscores or other characters of an HTTP header's name.`,
  );
}

const isName = (name: unknown): boolean =>
  typeof name === 'string' && NAME.test(name) && !UNSTORABLE_NAMES.includes(name);
const isText = (value: unknown): value is string => typeof value === 'string' && value.isWellFormed();
const refusal = (message: string): SetupError => Object.assign(new SetupError(message), { code: 'invalid-headers' });
