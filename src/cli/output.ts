import { inspect } from 'node:util';
import { printable } from '../base/describe.js';
import { toShownJson } from '../base/encoding/json-text.js';

// Keys, values and errors are users' text, so everything that a command prints passes through `printable`.

/** Prints a value as JSON on one line. What `printable` spells out is, in JSON, an escape for the same character. */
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

/** A value on one line, as JavaScript would write it. Unless it `isWhole`, long and deep ones are cut short. */
export function valueText(value: unknown, { isWhole = false } = {}): string {
  const limits = isWhole
    ? { depth: null, maxStringLength: null, maxArrayLength: null }
    : { depth: 4, maxStringLength: 500 };
  return inspect(value, { ...limits, compact: true, breakLength: Infinity });
}

/** Epoch milliseconds as UTC text, unless no date has them. */
export function timeText(ms: number): string {
  const date = new Date(ms);
  return Number.isNaN(date.getTime()) ? String(ms) : date.toISOString();
}
