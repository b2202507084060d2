import { DATE_ORDERS, possibleOrders } from '../../../base/time/date-text.js';
import type { ReadSettings } from '../source-options.js';
import { indexesOf, isEmptyCell } from './csv-columns.js';
import type { ColumnHabit, TableLayout } from './decoder.js';
import { isNumber, type Readings, readings } from './number-text.js';

/** What people and programs write where a number is missing. */
const NO_NUMBER = /^(?:n\/?a|nan|null|none|-?inf(?:inity)?|\\n|[-?.]|#.*)$/i;

const needsPoint = ({ withPoint, withComma }: Readings): boolean =>
  Number.isFinite(withPoint) && !Number.isFinite(withComma);
const needsComma = ({ withPoint, withComma }: Readings): boolean =>
  Number.isFinite(withComma) && !Number.isFinite(withPoint);

/** What the first rows of data show about how the rest is written. */
export function habitsOf(
  data: string[][],
  header: string[],
  delimiter: string,
  settings: ReadSettings<unknown>,
): Pick<TableLayout, 'decimalPoint' | 'habits' | 'rowWidth'> {
  const declared = Object.entries(settings.columns ?? {}).map(([name, type]) => {
    const cells = indexesOf(name, header).flatMap((index) => data.map((row) => row[index]?.trim() ?? ''));
    return { name, type, cells, numbers: type.startsWith('number') ? cells.map(readings) : [] };
  });
  const all = declared.flatMap(({ numbers }) => numbers);
  const [points, commas] = [all.some(needsPoint), all.some(needsComma)];
  // Semicolons and decimal commas go together, so such a file has to show a decimal point before 1.234 is taken for one.
  const decimalPoint = !commas && (delimiter !== ';' || points);
  const habits: [string, ColumnHabit][] = [];
  for (const { name, type, cells, numbers } of declared) {
    const habit: ColumnHabit = type.startsWith('date') ? dateHabit(cells) : {};
    const currency = numbers.find((number) => isNumber(number) && number.currency)?.currency;
    if (currency) habit.currency = currency;
    // A lone 1,5 may have been typed among numbers that a program wrote. Semicolons, or 1.234,5, show a locale.
    const showsLocale = (number: Readings, row: number): boolean =>
      needsComma(number) && (delimiter === ';' || /\d\.\d/.test(cells[row]!));
    if (!commas && numbers.some(needsPoint)) habit.decimal = '.';
    if (!points && numbers.some(showsLocale)) habit.decimal = ',';
    if (Object.keys(habit).length > 0) habits.push([name, habit]);
  }
  const rowWidth = data.map((row) => row.length).sort((a, b) => a - b)[data.length >> 1] ?? header.length;
  return { decimalPoint, ...(habits.length > 0 && { habits }), ...(rowWidth < header.length && { rowWidth }) };
}

/** 31/01/2025 tells how to read the 01/02/2025 below it. */
function dateHabit(dates: string[]): ColumnHabit {
  const possible = dates.map(possibleOrders).filter((orders) => orders.length > 0);
  const [dateOrder, rival] = DATE_ORDERS.filter((order) => possible.every((orders) => orders.includes(order)));
  return dateOrder && !rival ? { dateOrder } : {};
}

/** Whether the first row has no number, and has words above a column that holds only numbers. */
export function isUnitsRow([first, ...rest]: string[][]): boolean {
  if (!first || first.some((cell) => isNumber(readings(cell)))) return false;
  return first.some((cell, index) => {
    if (isEmptyCell(cell)) return false;
    const below = rest.map((row) => row[index] ?? '').filter((value) => !isEmptyCell(value) && !NO_NUMBER.test(value));
    const labelled = !NO_NUMBER.test(cell) || first.every((other) => isEmptyCell(other) || other === '-');
    return labelled && below.length > 0 && below.every((value) => isNumber(readings(value)));
  });
}

const TOTAL =
  /^(?:(?:grand |sub[- ]?)?tota(?:ls?|le|al)|total général|sum(?:me|ma)?|gesamt(?:summe|ergebnis)?|итого|всего|合計|合计|总计|総計|합계) ?:?$/i;

/** Whether the row starts with a word such as "Total", and has a number. */
export function isTotalsRow(cells: string[]): boolean {
  const label = cells[0] || cells.find((cell) => cell !== '');
  return label !== undefined && TOTAL.test(label) && cells.some((cell) => isNumber(readings(cell)));
}
