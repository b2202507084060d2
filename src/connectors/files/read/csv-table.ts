import { counted, show } from '../../../base/describe.js';
import type { Batch } from './batch.js';
import { type Column, columnsOf, isEmptyCell } from './csv-columns.js';
import { isTotalsRow } from './csv-habits.js';
import { CsvRows, type RowRules } from './csv-rows.js';
import type { Decoder, Decoding, TableLayout } from './decoder.js';
import type { TextWindow } from './text-window.js';
import { fieldsIn } from './w3c-log.js';

/** Rows as objects keyed by the header. */
export class TableDecoder<T> implements Decoder<T>, RowRules {
  widths: readonly number[] = [];
  private readonly rows: CsvRows;
  private columns: Column[] = [];
  /** How many fields reach to the last column that has a name. */
  private width = 0;
  /** How many fields most rows have. */
  private usualWidth = 0;
  /** A row with fewer fields lacks one that the job may rely on. */
  private leastWidth = 0;
  /** The line of the present row, for warnings. */
  private line = 0;
  private readonly warned = new Set<string>();

  constructor(
    public layout: TableLayout,
    private readonly decoding: Decoding<T>,
  ) {
    const { trim, quotes } = decoding.settings;
    this.rows = new CsvRows(layout.delimiter, trim, quotes, this);
    this.matchColumns();
  }

  decode(window: TextWindow, batch: Batch<T>): void {
    this.rows.forEach(window, batch, (cells, end) => {
      if (cells.every(isEmptyCell) || this.repeatsHeader(cells)) return;
      this.line = window.line;
      if (isTotalsRow(cells)) {
        this.warn(
          'totals',
          `The row ${show(cells.join(this.layout.delimiter))} looks like totals, but is read as data: remove it, or leave it out with filter().`,
        );
      }
      if (cells.length !== this.width) this.checkWidth(cells, end === window.view.length);
      batch.add(this.recordOf(cells), window.line);
    });
  }

  onStrayQuote(window: TextWindow, asText: boolean): void {
    this.line = window.line;
    const doubt = asText
      ? 'A quote opens a field and is not closed there, so it is read as an ordinary character.'
      : 'A quoted field runs over lines that look like rows of their own, and they are read as its text.';
    this.warn(
      `quote ${asText}`,
      `${doubt} Set quotes to false if quotes mean nothing in this file, or to true if they enclose fields.`,
    );
  }

  takesDirective(window: TextWindow, end: number): boolean {
    if (!this.layout.directives || window.view[window.cursor] !== '#') return false;
    // A server names the fields again at each start, and they may have changed.
    const header = fieldsIn(window.bytes.toString('utf8', window.cursor, end));
    if (header) {
      this.layout = { ...this.layout, header };
      this.matchColumns();
    }
    return true;
  }

  private matchColumns(): void {
    const { settings, file } = this.decoding;
    this.columns = columnsOf(this.layout, settings, file, (topic, message) => this.warn(topic, message));
    this.width = this.columns.findLastIndex((column) => !column.unnamed) + 1;
    this.usualWidth = Math.min(this.layout.rowWidth ?? this.width, this.width);
    const declaredWidth = this.columns.findLastIndex((column) => column.declared) + 1;
    // A single field is a footnote rather than a row. Without declared columns, any may be relied on.
    this.leastWidth = Math.min(this.width, Math.max(2, declaredWidth || this.usualWidth));
    this.widths =
      settings.quotesAssumed && this.width > 1
        ? [this.width, this.columns.length, Math.max(this.leastWidth, this.usualWidth)]
        : [];
  }

  /** Files that were joined repeat their header. */
  private repeatsHeader(cells: string[]): boolean {
    const { header } = this.layout;
    return this.width > 1 && cells[0] === header[0] && header.every((name, index) => (cells[index] ?? '') === name);
  }

  /** `endsFile` is for a last row without a line break. If that is unusually short, it was cut, perhaps inside a number. */
  private checkWidth(cells: string[], endsFile: boolean): void {
    const { width, usualWidth, columns } = this;
    const mismatch = (): string => `The row has ${counted(cells.length, 'field')}, but the header has ${width}`;
    if (cells.length > columns.length && !cells.slice(columns.length).every(isEmptyCell)) {
      throw new Error(`${mismatch()}; a field that holds ${show(this.layout.delimiter)} must be in quotes.`);
    }
    if (cells.length < this.leastWidth || (endsFile && cells.length < usualWidth)) throw new Error(`${mismatch()}.`);
    if (cells.length < (this.decoding.settings.columns ? usualWidth : width)) {
      this.warn('short', `${mismatch()}. The last columns of such rows are read as empty.`);
    }
  }

  private recordOf(cells: string[]): T {
    const { columns } = this;
    const record: Record<string, unknown> = {};
    for (let index = 0; index < columns.length; index++) {
      const { name, unnamed, convert } = columns[index]!;
      const cell = cells[index] ?? '';
      if (!unnamed || cell !== '') record[name] = convert ? convert(cell) : cell;
    }
    return record as T;
  }

  private warn(topic: string, message: string): void {
    if (this.warned.has(topic)) return;
    this.warned.add(topic);
    this.decoding.context.log.warn(`${this.decoding.file} line ${this.line}: ${message}`);
  }
}
