import { counted, messageOf, show } from '../../../describe.js';
import { SetupError } from '../../../errors.js';
import { AmbiguityError } from '../../../time/ambiguity.js';
import { toEpochMs } from '../../../time/timestamp.js';
import type { ColumnType, ReadSettings } from '../source-options.js';
import { CsvRows } from './csv-rows.js';
import type { Decoder, TableLayout } from './decoder.js';
import { toNumber } from './number-text.js';

/** Names are the same column whatever their case, and whatever spaces, dashes or underscores they hold. */
function folded(name: string): string {
  return name
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[\s_-]+/g, '');
}

/** Where a declared column is in the header: under its exact name, or else under any spelling of it. */
export function indexesOf(name: string, header: string[]): number[] {
  const matching = (same: (cell: string) => boolean): number[] =>
    header.flatMap((cell, index) => (same(cell) ? [index] : []));
  const exact = matching((cell) => cell.trim() === name);
  return exact.length > 0 ? exact : matching((cell) => folded(cell) === folded(name));
}

interface Column {
  name: string;
  /** A column without a name in the header shows only where it has a value. */
  unnamed: boolean;
  convert: ((text: string) => unknown) | undefined;
}

export const isEmptyCell = (cell: string): boolean => cell.trim() === '' || cell === '\x1a';

/** Rows as objects keyed by the header. */
export function tableDecoder<T>(layout: TableLayout, settings: ReadSettings<T>, file: string): Decoder<T> {
  const { header } = layout;
  const columns = columnsOf(layout, settings, file);
  const width = columns.findLastIndex((column) => !column.unnamed) + 1;
  const rows = new CsvRows(layout.delimiter, settings.trim, settings.quotes);
  // Files that were joined repeat their header.
  const repeatsHeader = (cells: string[]): boolean =>
    width > 1 && cells[0] === header[0] && header.every((name, index) => (cells[index] ?? '') === name);

  function recordOf(cells: string[]): T {
    if (cells.length < width || (cells.length > columns.length && !cells.slice(columns.length).every(isEmptyCell))) {
      const cause = cells.length > width ? `; a field that holds ${show(layout.delimiter)} must be in quotes` : '';
      throw new Error(`The row has ${counted(cells.length, 'field')}, but the header has ${width}${cause}.`);
    }
    const record: Record<string, unknown> = {};
    for (let index = 0; index < columns.length; index++) {
      const { name, unnamed, convert } = columns[index]!;
      const cell = cells[index] ?? '';
      if (!unnamed || cell !== '') record[name] = convert ? convert(cell) : cell;
    }
    return record as T;
  }

  return {
    layout,
    decode(window, batch) {
      rows.forEach(window, batch, (cells) => {
        if (!cells.every(isEmptyCell) && !repeatsHeader(cells)) batch.add(recordOf(cells), window.line);
      });
    },
  };
}

function columnsOf(layout: TableLayout, settings: ReadSettings<unknown>, file: string): Column[] {
  const declared = new Map<number, Column>();
  for (const [name, type] of Object.entries(settings.columns ?? {})) {
    const [index, again] = indexesOf(name, layout.header);
    if (index === undefined) {
      throw new SetupError(`${file} has no column ${show(name)}; its header is ${headerText(layout.header)}.`);
    }
    if (again !== undefined || declared.has(index)) {
      throw new SetupError(
        `The column ${show(name)} is not unique in ${file}: name the columns with the header option.`,
      );
    }
    declared.set(index, { name, unnamed: false, convert: converter(name, type, layout, settings) });
  }
  const taken = new Set(Object.keys(settings.columns ?? {}));
  return layout.header.map((cell, index) => {
    const column = declared.get(index);
    if (column) return column;
    // An object cannot hold a field named __proto__ as data.
    const unnamed = cell.trim() === '' || cell.trim() === '__proto__';
    const wanted = unnamed ? `column${index + 1}` : cell.trim();
    let name = wanted;
    for (let count = 2; taken.has(name); count++) name = `${wanted}_${count}`;
    taken.add(name);
    return { name, unnamed, convert: undefined };
  });
}

function headerText(header: string[]): string {
  return header.slice(0, 20).map(show).join(', ') + (header.length > 20 ? ', …' : '');
}

function converter(
  name: string,
  type: ColumnType,
  layout: TableLayout,
  settings: ReadSettings<unknown>,
): Column['convert'] {
  if (type === 'text') return undefined;
  if (type === 'text?') return (cell) => (cell === '' ? null : cell);
  const read = type.startsWith('date')
    ? (text: string) => new Date(toEpochMs(text, settings.dates))
    : (text: string) => toNumber(text, settings.decimal, layout.decimalPoint);
  return (cell) => {
    const text = cell.trim();
    if (text === '') {
      if (type.endsWith('?')) return null;
      throw new Error(`The column ${show(name)} is empty; declare it as '${type}?' if it may be.`);
    }
    try {
      return read(text);
    } catch (error) {
      throw new (error instanceof AmbiguityError ? AmbiguityError : Error)(
        `In the column ${show(name)}, ${messageOf(error)}`,
      );
    }
  };
}
