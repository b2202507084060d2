import { type InspectOptions, inspect, types } from 'node:util';

/** An error as plain data, fit to be stored or sent. */
export interface ErrorReport {
  /** The error's name, such as `TypeError`. */
  name: string;
  /** Its message, cut short if it is very long. */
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
/** About how many parts of a value are shown, where `CHARS_PER_PART` characters of text count as one. */
const MAX_SHOWN_PARTS = 50_000;
const CHARS_PER_PART = 100;
const NOT_SHOWN = '[a value that cannot be shown]';

// Users can throw or return anything, such as a revoked Proxy or an object whose getters throw. Nothing here throws.

/** A short, single-line picture of any value, for error messages. */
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

/** "TypeError: fetch failed; caused by Error: read ECONNRESET". A cause that its error already quotes is left out. */
export function withCauses(report: ErrorReport): string {
  let text = `${report.name}: ${report.message}`;
  for (let { cause } = report; cause; cause = cause.cause) {
    if (!text.includes(cause.message)) text += `; caused by ${cause.name}: ${cause.message}`;
  }
  return text;
}

/** An error like the one that was reported, with its causes. */
export function errorOf({ name, message, stack, code, cause }: ErrorReport): Error {
  const error = Object.assign(new Error(message, cause && { cause: errorOf(cause) }), { code });
  error.name = name;
  if (stack !== undefined) error.stack = stack;
  return error;
}

/** An address without its user, password and query, any of which may hold a secret. */
export function withoutCredentials(address: string): string {
  // Nothing tells whether such an at sign ends a password or lies within one.
  if (/\?\w+=.*@/s.test(address)) return `${/^[a-z][\w+.-]*:\/\//i.exec(address)?.[0] ?? ''}…`;
  return address.replace(/^([a-z][\w+.-]*:\/\/)?.*@/is, '$1').replace(/[?#].*$/s, '');
}

/** Spells out control characters, so that users' text cannot steer a terminal or forge a log line. */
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

/** One level of nesting is enough for `Promise.any` over connections, and no cycle can go round. */
function innerMessagesOf(error: unknown): string[] {
  const errors = fieldOf(error, 'errors');
  const inner = ownMessageOf(error) === '' && Array.isArray(errors) ? errors.slice(0, MAX_AGGREGATED) : [error];
  return inner.map((each) => clip(ownMessageOf(each), MAX_REPORT_CHARS));
}

/** Also for an error of another realm. A `DOMException` is no native error, and there no instance of `Error` either. */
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
 * The depth, up to `maxDepth`, at which `inspect` looks at no more than `MAX_SHOWN_PARTS`. It lists the names of the
 * level below the last that it prints, so that level counts too. At -1 it prints only the value's type.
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
 * Whether an error's name or message is an array that could take for ever to turn into text. `inspect` does that, and
 * so does V8 when the stack is first read.
 */
export function hasEndlessText(value: unknown): boolean {
  const isEndless = (field: unknown): boolean =>
    orElse(() => Array.isArray(field) && (field.length > MAX_SHOWN_PARTS || field.some(Array.isArray)), false);
  return types.isNativeError(value) && ['name', 'message', 'stack'].some((name) => isEndless(fieldOf(value, name)));
}

/** The items and fields that `inspect` goes into. Like it, this calls no getter of a field. */
function shownPartsOf(value: object, maxItems: number): [name: string, part: unknown][] {
  if (ArrayBuffer.isView(value)) return [];
  const parts: [string, unknown][] = [];
  if (types.isMap(value) || types.isSet(value)) {
    for (const [key, item] of value.entries()) if (parts.push(['', key], ['', item]) >= 2 * maxItems) break;
    return parts;
  }
  // Listing the names of a long array is slow, but only that finds the items of a sparse one.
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
