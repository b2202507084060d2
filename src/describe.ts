import { inspect, types } from 'node:util';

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
}

const MAX_REPORT_CHARS = 16_384;

/** A short, single-line picture of any value, for error messages. */
export function show(value: unknown): string {
  const text = inspect(value, { depth: 1, breakLength: Infinity, maxStringLength: 80, maxArrayLength: 5 });
  return clip(text.replace(/\s*\n\s*/g, ' '), 160);
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join('; ');
  if (isError(error)) return String(error.message);
  return typeof error === 'string' ? error : show(error);
}

export function reportOf(error: unknown): ErrorReport {
  const report: ErrorReport = { name: 'Error', message: clip(messageOf(error), MAX_REPORT_CHARS) };
  if (!isError(error)) return report;
  report.name = clip(String(error.name), 200);
  if (typeof error.stack === 'string') report.stack = clip(error.stack, MAX_REPORT_CHARS);
  if ('code' in error && typeof error.code === 'string') report.code = clip(error.code, 200);
  return report;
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

function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

function clip(text: string, maxChars: number): string {
  return (text.length > maxChars ? `${text.slice(0, maxChars)}…` : text).toWellFormed();
}
