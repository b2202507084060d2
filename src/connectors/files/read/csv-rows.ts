import Papa from 'papaparse';
import type { Batch } from './batch.js';
import type { TextWindow } from './text-window.js';

const INCOMPLETE = -1;
const UNCLOSED = -2;

/** What the reader of a table with a known header adds to the finding of rows. */
export interface RowRules {
  /** How many fields a whole row has. A quote that would swallow lines of that many is doubted, unless this is empty. */
  readonly widths: readonly number[];
  /** Hears of a doubted quote on the window's line, and whether it was read as an ordinary character. */
  onStrayQuote(window: TextWindow, asText: boolean): void;
  /** Whether the line that ends at `end` is a directive, and so no row. What this throws ends the read. */
  takesDirective(window: TextWindow, end: number): boolean;
}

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
    private readonly rules?: RowRules,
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
      if (this.rules?.takesDirective(window, lineEnd)) {
        window.passLine(lineEnd);
        continue;
      }
      let end = this.quotes ? this.rowEnd(window, lineEnd) : lineEnd;
      if (end === INCOMPLETE && window.unread <= window.maxRecordBytes) return;
      const stray = end !== lineEnd && this.readsQuoteAsText(window, lineEnd, end);
      if (stray) end = lineEnd;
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
          const row = window.text(end);
          take(stray ? this.trimmed(row.split(this.delimiter)) : this.cells(row), end);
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
    return this.quotes ? cells : this.trimmed(cells);
  }

  private trimmed(cells: string[]): string[] {
    return this.trim ? cells.map((cell) => cell.trim()) : cells;
  }

  /**
   * Judges a quote that is not closed on its line; `end` is where its row would end, or negative. Text seldom holds
   * tabs, so lines that each have a row's worth of them are rows. With commas that may be chance, and is only reported.
   */
  private readsQuoteAsText(window: TextWindow, lineEnd: number, end: number): boolean {
    const { rules, delimiter } = this;
    if (!rules || rules.widths.length === 0) return false;
    const closed = end >= 0 && end - window.cursor <= window.maxRecordBytes;
    const lines = window.view.slice(window.cursor, closed ? end : lineEnd).split(/[\r\n]+/);
    const whole = lines.filter((line) => rules.widths.includes(line.split(delimiter).length)).length;
    const asText = delimiter === '\t' && whole === lines.length;
    if (asText || whole > 1) rules.onStrayQuote(window, asText);
    return asText;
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
