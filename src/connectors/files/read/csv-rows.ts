import Papa from 'papaparse';
import type { Batch } from './batch.js';
import type { TextWindow } from './text-window.js';

const INCOMPLETE = -1;
const UNCLOSED = -2;

/**
 * Finds where each row ends, in bytes, and has Papa Parse split it. Papa Parse cannot do the first part: it counts
 * characters, expects one kind of line break, and buffers without limit after a stray quote.
 */
export class CsvRows {
  private readonly parser: Papa.Parser;
  private readonly padding: RegExp;
  private readonly field: RegExp;

  constructor(
    private readonly delimiter: string,
    private readonly trim: boolean,
    private readonly quotes: boolean,
  ) {
    this.parser = new Papa.Parser({ delimiter, newline: '\n', fastMode: quotes ? undefined : true });
    const mark = `\\x${delimiter.charCodeAt(0).toString(16).padStart(2, '0')}`;
    const space = `[^\\S${mark}]`;
    this.padding = new RegExp(`(?:^|${mark})${space}|${space}(?:${mark}|$)`);
    const spaces = delimiter === ' ' ? '' : ' *';
    this.field = new RegExp(`${spaces}("[^"]*(?:""[^"]*)*")${spaces}(?=${mark}|$)|[^${mark}]+`, 'g');
  }

  /**
   * Hands each whole row to `take`, until the batch is full. What `take` throws rejects the row. After a quote that
   * is not closed properly, only its line is rejected, so that one slip cannot swallow the rows below it.
   */
  forEach(window: TextWindow, batch: Batch<unknown>, take: (cells: string[], end: number) => void): void {
    while (!batch.full) {
      const lineEnd = window.takeableLineEnd(batch);
      if (lineEnd < 0) return;
      let end = this.quotes ? this.rowEnd(window, lineEnd) : lineEnd;
      if (end === INCOMPLETE && window.unread <= window.maxRecordBytes) return;
      if (end < 0 || end - window.cursor > window.maxRecordBytes) {
        const limit =
          end === UNCLOSED ? '' : ` within ${window.maxRecordBytes.toLocaleString('en-US')} bytes (maxLineBytes)`;
        const error = new Error(
          `A quoted field is not closed${limit}: double the quotes inside a field, or set quotes: false.`,
        );
        batch.reject(window.raw(lineEnd), window.line, error);
        end = lineEnd;
      } else {
        try {
          take(this.cells(window.text(end)), end);
        } catch (error) {
          batch.reject(window.raw(end), window.line, error);
        }
      }
      if (end > lineEnd) window.passTo(end);
      window.passLine(end);
    }
  }

  private cells(row: string): string[] {
    const tidy =
      this.quotes && this.padding.test(row)
        ? row.replace(this.field, (field, quoted?: string) => quoted ?? (this.trim ? field.trim() : field))
        : row;
    const { data, errors }: Papa.ParseResult<string[]> = this.parser.parse(tidy, 0, false);
    if (errors[0]) throw new Error(`${errors[0].message}.`);
    const cells = data[0] ?? [''];
    return this.trim && !this.quotes ? cells.map((cell) => cell.trim()) : cells;
  }

  private rowEnd(window: TextWindow, lineEnd: number): number {
    const { view } = window;
    let end = lineEnd;
    for (let quote = window.nextQuote(window.cursor); quote < end; quote = window.nextQuote(quote + 1)) {
      // A quote in the middle of a field, as in 5" nails, is text.
      const before = this.pastSpaces(view, quote - 1, -1);
      if (before >= window.cursor && view[before] !== this.delimiter) continue;
      quote = window.nextQuote(quote + 1);
      while (view[quote + 1] === '"') quote = window.nextQuote(quote + 2);
      if (quote === view.length) return window.ended ? UNCLOSED : INCOMPLETE;
      const after = this.pastSpaces(view, quote + 1, 1);
      if (after > end) end = window.lineEnd(after);
      if (end < 0) return INCOMPLETE;
      if (after < end && view[after] !== this.delimiter) return UNCLOSED;
    }
    return end;
  }

  private pastSpaces(view: string, from: number, step: 1 | -1): number {
    let index = from;
    while (view[index] === ' ' && this.delimiter !== ' ') index += step;
    return index;
  }
}
