import { show } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import type { ReadSettings } from '../source-options.js';
import { type Convert, converter, type Warn } from './csv-cells.js';
import type { TableLayout } from './decoder.js';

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

export interface Column {
  name: string;
  /** A column without a name in the header shows only where it has a value. */
  unnamed: boolean;
  declared: boolean;
  convert: Convert | undefined;
}

export const isEmptyCell = (cell: string): boolean => cell.trim() === '' || cell === '\x1a';

/** Matches the header with the declared columns. Throws if one of those is missing or not unique. */
export function columnsOf(layout: TableLayout, settings: ReadSettings<unknown>, file: string, warn: Warn): Column[] {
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
    declared.set(index, {
      name,
      unnamed: false,
      declared: true,
      convert: converter(name, type, layout, settings, warn),
    });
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
    return { name, unnamed, declared: false, convert: undefined };
  });
}

function headerText(header: string[]): string {
  return header.slice(0, 20).map(show).join(', ') + (header.length > 20 ? ', …' : '');
}
