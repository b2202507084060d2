import { types } from 'node:util';
import { reportOf, show, withCauses } from '../describe.js';
import type { LogEntry, LogLevel } from './entry.js';
import { isSecretName, MASK, redactor } from './secrets.js';

/** About how many characters the message may take, and so may the fields together. */
const MAX_CHARS = 8192;
const MAX_NAME_CHARS = 100;
const MAX_ORIGIN_CHARS = 256;
const MAX_DEPTH = 6;
/** What a number, or the punctuation around any value, counts towards `MAX_CHARS`. */
const VALUE_CHARS = 8;
const CUT = '…';
/** The fields that Keyloom or pino writes. A handler's field of such a name gets a `_` in front, so it forges none. */
const RESERVED = new Set([
  'time',
  'level',
  'message',
  'msg',
  'pid',
  'hostname',
  'job',
  'actor',
  'step',
  'key',
  'messageId',
]);

/** Makes an entry of whatever a handler has passed to `ctx.log`. It never throws. */
export function logEntryOf(
  level: LogLevel,
  message: unknown,
  given: unknown,
  origin: Record<string, string>,
): LogEntry {
  // pino takes the fields first, and its users will do so here.
  if (typeof message !== 'string' && typeof given === 'string') return logEntryOf(level, given, message, origin);
  const redact = redactor();
  const copied = given === undefined ? {} : new FieldCopier(redact).copy(given, 0);
  const isError = types.isNativeError(given);
  const isRecord = typeof copied === 'object' && copied !== null && !Array.isArray(copied) && !isError;
  const own = isRecord ? Object.entries(copied) : [[isError ? 'error' : 'value', copied] as const];
  const fields = Object.fromEntries([
    ...own.map(([name, value]) => [RESERVED.has(name) ? `_${name}` : name, value]),
    ...Object.entries(origin).map(([name, text]) => [
      name,
      name === 'key' ? cut(redact(text), MAX_ORIGIN_CHARS) : text,
    ]),
  ]);
  const text =
    typeof message === 'string'
      ? message
      : types.isNativeError(message)
        ? withCauses(reportOf(message))
        : show(message);
  return { level, message: cut(redact(text), MAX_CHARS), fields };
}

/** An entry as one line: its message, and `name=value` for each field. The caller escapes control characters. */
export function lineOf({ message, fields }: LogEntry): string {
  const word = (value: unknown): string =>
    typeof value === 'string' && /^[\w.:/@-]+$/.test(value) ? value : JSON.stringify(value);
  return [message, ...Object.entries(fields).map(([name, value]) => `${word(name)}=${word(value)}`)].join(' ');
}

/** Copies one entry's fields to JSON data, masks credentials, and stops when they have taken `MAX_CHARS`. */
class FieldCopier {
  private charsLeft = MAX_CHARS;
  private readonly ancestors = new Set<object>();

  constructor(private readonly redact: (text: string) => string) {}

  copy(value: unknown, depth: number): unknown {
    this.charsLeft -= VALUE_CHARS;
    if (value === null || value === undefined) return null;
    if (typeof value === 'boolean' || Number.isFinite(value)) return value;
    if (typeof value !== 'object') return this.text(typeof value === 'function' ? show(value) : String(value));
    if (this.ancestors.has(value)) return '[circular]';
    if (depth >= MAX_DEPTH) return CUT;
    this.ancestors.add(value);
    try {
      return this.copyObject(value, depth);
    } catch {
      return '[a value that cannot be read]';
    } finally {
      this.ancestors.delete(value);
    }
  }

  private copyObject(value: object, depth: number): unknown {
    if (ArrayBuffer.isView(value)) return `[${value.byteLength} bytes]`;
    if (types.isNativeError(value) || value instanceof Error) return this.record(reportOf(value), depth);
    if (Array.isArray(value) || types.isSet(value)) return this.list(value, depth);
    if (types.isMap(value)) return this.pairs(value, depth);
    const { toJSON } = value as { toJSON?: unknown };
    return typeof toJSON === 'function' ? this.copy(toJSON.call(value), depth + 1) : this.record(value, depth);
  }

  private list(items: Iterable<unknown>, depth: number): unknown[] {
    const copy: unknown[] = [];
    for (const item of items) {
      if (this.charsLeft <= 0) return [...copy, CUT];
      copy.push(this.copy(item, depth + 1));
    }
    return copy;
  }

  private record(value: object, depth: number): object {
    return this.pairs(Object.entries(value), depth);
  }

  private pairs(pairs: Iterable<[unknown, unknown]>, depth: number): object {
    const copy: [string, unknown][] = [];
    for (const [key, item] of pairs) {
      if (item === undefined) continue;
      if (this.charsLeft <= 0) {
        copy.push([CUT, CUT]);
        break;
      }
      const name = cut(this.redact(typeof key === 'string' ? key : show(key)), MAX_NAME_CHARS);
      this.charsLeft -= name.length;
      const isSecret = isSecretName(name) && item !== null && typeof item !== 'boolean';
      copy.push([name, this.copy(isSecret ? MASK : item, depth + 1)]);
    }
    return Object.fromEntries(copy);
  }

  /** One text takes at most half of all, so that a long one leaves room for the fields after it. */
  private text(text: string): string {
    const copy = cut(this.redact(text), Math.max(MAX_NAME_CHARS, Math.min(this.charsLeft, MAX_CHARS / 2)));
    this.charsLeft -= copy.length;
    return copy;
  }
}

function cut(text: string, maxChars: number): string {
  return (text.length > maxChars ? text.slice(0, maxChars) + CUT : text).toWellFormed();
}
