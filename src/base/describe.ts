import { type InspectOptions, inspect, types } from 'node:util';

/** An error as plain data, which can be stored or sent. */
export interface ErrorReport {
  /** The error's name, such as `TypeError`. */
  name: string;
  /** Its message, truncated if it is very long. */
  message: string;
  /** Where it was thrown, if it had a stack. */
  stack?: string;
  /** Its `code`, if that was text. */
  code?: string;
  /** Its `cause`, which may have one too. At most five are kept, with shorter messages and stacks. */
  cause?: ErrorReport;
}

const MAX_REPORT_CHARS = 16_384;
const MAX_CAUSES = 5;
const MAX_CAUSE_CHARS = 2048;
/** How many of an `AggregateError`'s errors its message names. */
const MAX_AGGREGATED = 20;
/** The budget for showing one value, in fields and items. `CHARS_PER_PART` characters of text count as one more. */
const MAX_SHOWN_PARTS = 50_000;
const CHARS_PER_PART = 100;
const NOT_SHOWN = '[a value that cannot be shown]';

// Users can throw or return anything, such as a revoked Proxy or an object whose getters throw. Nothing here throws.

/** A short, single-line rendering of any value, for error messages. */
export function show(value: unknown): string {
  const text = inspectSafely(value, { depth: 1, breakLength: Infinity, maxStringLength: 80, maxArrayLength: 5 });
  return clip(text.slice(0, 4096).replace(/\s*\n\s*/g, ' '), 160);
}

/** `util.inspect` that never throws, and goes less deep where shared references would make the text huge. */
export function inspectSafely(value: unknown, options: InspectOptions & { depth: number }): string {
  const depth = orElse(() => affordableDepth(value, options.depth, options.maxArrayLength ?? 100), 0);
  return hasEndlessText(value) ? NOT_SHOWN : orElse(() => inspect(value, { ...options, depth }), NOT_SHOWN);
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  const message = ownMessageOf(error);
  if (message !== '') return message;
  // Node's AggregateError for a host with several addresses has no message of its own.
  return orElse(() => {
    const { errors } = error as AggregateError;
    return Array.isArray(errors) ? errors.slice(0, MAX_AGGREGATED).flatMap(innerMessagesOf).join('; ') : '';
  }, '');
}

/** Whatever was thrown, with its causes, as plain data of a bounded size. */
export function reportOf(error: unknown): ErrorReport {
  const chain = [error];
  while (chain.length <= MAX_CAUSES) {
    const cause = isError(chain.at(-1)) ? fieldOf(chain.at(-1), 'cause') : undefined;
    if (cause === undefined || cause === null || chain.includes(cause)) break;
    chain.push(cause);
  }
  return chain
    .map((each, at) => reportWithoutCause(each, at === 0 ? MAX_REPORT_CHARS : MAX_CAUSE_CHARS))
    .reduceRight((cause, report) => ({ ...report, cause }));
}

/**
 * "TypeError: fetch failed; caused by Error: read ECONNRESET". A cause whose message is already in the text is left
 * out.
 */
export function withCauses(report: ErrorReport): string {
  let text = `${report.name}: ${report.message}`;
  for (let { cause } = report; cause; cause = cause.cause) {
    if (!text.includes(cause.message)) text += `; caused by ${cause.name}: ${cause.message}`;
  }
  return text;
}

/** Rebuilds an error from its report, with its causes. */
export function errorOf({ name, message, stack, code, cause }: ErrorReport): Error {
  const error = Object.assign(new Error(message, cause && { cause: errorOf(cause) }), { code });
  error.name = name;
  if (stack !== undefined) error.stack = stack;
  return error;
}

/** An address without its user, password and query, any of which may hold a secret. */
export function withoutCredentials(address: string): string {
  // An @ after what looks like a query may end a password or lie within one, so only the scheme is safe to show.
  if (/\?\w+=.*@/s.test(address)) return `${/^[a-z][\w+.-]*:\/\//i.exec(address)?.[0] ?? ''}…`;
  return address.replace(/^([a-z][\w+.-]*:\/\/)?.*@/is, '$1').replace(/[?#].*$/s, '');
}

/** Escapes control characters, so that users' text cannot control a terminal or forge a log line. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** "1 record", "2,000 records". */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

function reportWithoutCause(error: unknown, maxChars: number): ErrorReport {
  const report: ErrorReport = { name: 'Error', message: clip(messageOf(error), maxChars) };
  if (!isError(error) || hasEndlessText(error)) return report;
  const [name, stack, code] = ['name', 'stack', 'code'].map((field) => fieldOf(error, field));
  if (typeof name === 'string') report.name = clip(name, 200);
  if (typeof stack === 'string') report.stack = clip(stack, maxChars);
  if (typeof code === 'string') report.code = clip(code, 200);
  return report;
}

function ownMessageOf(error: unknown): string {
  const message = isError(error) ? orElse<unknown>(() => error.message, '[a message that cannot be read]') : error;
  return typeof message === 'string' ? message : show(message);
}

/**
 * The messages of one of an `AggregateError`'s errors. Going one level deeper covers `Promise.any` over connections,
 * and cannot loop.
 */
function innerMessagesOf(error: unknown): string[] {
  const errors = fieldOf(error, 'errors');
  const inner = ownMessageOf(error) === '' && Array.isArray(errors) ? errors.slice(0, MAX_AGGREGATED) : [error];
  return inner.map((each) => clip(ownMessageOf(each), MAX_REPORT_CHARS));
}

/**
 * Also true for an error from another realm, as under Jest. There a `DOMException` is neither native nor an `Error`.
 */
function isError(value: unknown): value is Error {
  if (types.isNativeError(value)) return true;
  return orElse(() => value instanceof Error, false) || fieldOf(value, Symbol.toStringTag) === 'DOMException';
}

function fieldOf(value: unknown, name: PropertyKey): unknown {
  return orElse(() => (value as Record<PropertyKey, unknown> | undefined)?.[name], undefined);
}

function orElse<T>(read: () => T, fallback: T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

/**
 * The greatest depth, up to `maxDepth`, at which `inspect` visits no more than `MAX_SHOWN_PARTS` parts. `inspect` also
 * lists the keys of the level below the last that it prints, so that level counts too. At -1 it prints only the type.
 */
function affordableDepth(value: unknown, maxDepth: number, maxItems: number): number {
  let level = [value];
  let cost = 0;
  for (let depth = 0; depth <= maxDepth + 1; depth++) {
    const next: unknown[] = [];
    for (const each of level) {
      if (typeof each !== 'object' || each === null) continue;
      if (hasEndlessText(each)) return Math.max(depth - 2, -1);
      for (const [name, part] of orElse(() => shownPartsOf(each, maxItems), [])) {
        const textChars = typeof part !== 'string' ? 0 : name === 'stack' ? part.length : Math.min(part.length, 10_000);
        cost += 1 + (name.length + textChars) / CHARS_PER_PART;
        if (cost > MAX_SHOWN_PARTS) return Math.max(depth - 2, -1);
        next.push(part);
      }
    }
    level = next;
  }
  return maxDepth;
}

/**
 * Whether an error's name, message or stack is a huge or nested array, which could take forever to convert to a string.
 * `inspect` makes that conversion, and so does V8 when the stack is first read.
 */
export function hasEndlessText(value: unknown): boolean {
  const isEndless = (field: unknown): boolean =>
    orElse(() => Array.isArray(field) && (field.length > MAX_SHOWN_PARTS || field.some(Array.isArray)), false);
  return types.isNativeError(value) && ['name', 'message', 'stack'].some((name) => isEndless(fieldOf(value, name)));
}

/** The items and fields that `inspect` visits. Like `inspect`, this calls no getters. */
function shownPartsOf(value: object, maxItems: number): [name: string, part: unknown][] {
  if (ArrayBuffer.isView(value)) return [];
  const parts: [string, unknown][] = [];
  if (types.isMap(value) || types.isSet(value)) {
    for (const [key, item] of value.entries()) if (parts.push(['', key], ['', item]) >= 2 * maxItems) break;
    return parts;
  }
  // Listing the keys of a long array is slow, but it is the only way to find the items of a sparse array.
  const isDense = Array.isArray(value) && maxItems in value && 0 in value;
  const names = isDense ? Array.from({ length: maxItems }, (_, at) => String(at)) : Reflect.ownKeys(value);
  for (const name of names.slice(0, MAX_SHOWN_PARTS + 1)) {
    parts.push([String(name), Object.getOwnPropertyDescriptor(value, name)?.value]);
  }
  return parts;
}

function clip(text: string, maxChars: number): string {
  return (text.length > maxChars ? `${text.slice(0, maxChars)}…` : text).toWellFormed();
}
