import { inspect } from 'node:util';
import { printable } from '../base/describe.js';
import { toShownJson } from '../base/encoding/json-text.js';

// Keys, values and errors are users' text, so everything that a command prints passes through `printable`.

/** Prints a value as JSON on one line. The escapes that `printable` adds are valid JSON for the same characters. */
export function printJson(value: unknown): void {
  console.log(printable(toShownJson(value)));
}

/** Prints a JSON array with an item on each line. */
export function printJsonList(items: unknown[]): void {
  console.log('[');
  for (const [at, item] of items.entries())
    console.log(printable(toShownJson(item)) + (at < items.length - 1 ? ',' : ''));
  console.log(']');
}

export function printLine(text = ''): void {
  console.log(printable(text));
}

/** Prints rows in columns. The last column is not padded, so it may be long. */
export function printTable(rows: string[][], indent = ''): void {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, cell.length);
  for (const row of cells) {
    console.log(`${indent}${row.map((cell, at) => cell.padEnd(widths[at]!)).join('  ')}`.trimEnd());
  }
}

/**
 * Formats a value on one line, in JavaScript's notation. Long and deep values are truncated unless `isWhole` is set.
 */
export function valueText(value: unknown, { isWhole = false } = {}): string {
  const limits = isWhole
    ? { depth: null, maxStringLength: null, maxArrayLength: null }
    : { depth: 4, maxStringLength: 500 };
  return inspect(value, { ...limits, compact: true, breakLength: Infinity });
}

/** Formats epoch milliseconds as UTC, or as a plain number if they are outside the range of a `Date`. */
export function timeText(ms: number): string {
  const date = new Date(ms);
  return Number.isNaN(date.getTime()) ? String(ms) : date.toISOString();
}
