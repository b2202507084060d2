import { DATE_ORDERS, possibleOrders } from '../../../../base/time/date-text.js';
import type { ReadSettings } from '../../source-options.js';
import type { ColumnFormat, TableLayout } from '../text/decoder.js';
import { indexesOf, isEmptyCell } from './columns.js';
import { isNumber, type NumberCandidates, numberCandidates } from './number-text.js';

/** Common placeholders for a missing number. */
const NO_NUMBER = /^(?:n\/?a|nan|null|none|-?inf(?:inity)?|\\n|[-?.]|#.*)$/i;

const needsPoint = ({ withPoint, withComma }: NumberCandidates): boolean =>
  Number.isFinite(withPoint) && !Number.isFinite(withComma);
const needsComma = ({ withPoint, withComma }: NumberCandidates): boolean =>
  Number.isFinite(withComma) && !Number.isFinite(withPoint);

/** Infers the decimal mark, currencies, date order and row width from the first rows of data. */
export function inferFormats(
  data: string[][],
  header: string[],
  delimiter: string,
  settings: ReadSettings<unknown>,
): Pick<TableLayout, 'decimalPoint' | 'habits' | 'rowWidth'> {
  const declared = Object.entries(settings.columns ?? {}).map(([name, type]) => {
    const cells = indexesOf(name, header).flatMap((index) => data.map((row) => row[index]?.trim() ?? ''));
    return { name, type, cells, numbers: type.startsWith('number') ? cells.map(numberCandidates) : [] };
  });
  const all = declared.flatMap(({ numbers }) => numbers);
  const [points, commas] = [all.some(needsPoint), all.some(needsComma)];
  // Locales with semicolon delimiters use decimal commas. In such a file, 1.234 counts as a fraction only if another
  // value clearly has a decimal point.
  const decimalPoint = !commas && (delimiter !== ';' || points);
  const formats: [string, ColumnFormat][] = [];
  for (const { name, type, cells, numbers } of declared) {
    const format: ColumnFormat = type.startsWith('date') ? inferDateFormat(cells) : {};
    const currency = numbers.find((number) => isNumber(number) && number.currency)?.currency;
    if (currency) format.currency = currency;
    // A single 1,5 may be a typing slip among numbers that a program wrote. Only a semicolon delimiter, or a value like
    // 1.234,5, is evidence of a decimal-comma locale.
    const showsLocale = (number: NumberCandidates, row: number): boolean =>
      needsComma(number) && (delimiter === ';' || /\d\.\d/.test(cells[row]!));
    if (!commas && numbers.some(needsPoint)) format.decimal = '.';
    if (!points && numbers.some(showsLocale)) format.decimal = ',';
    if (Object.keys(format).length > 0) formats.push([name, format]);
  }
  const rowWidth = data.map((row) => row.length).sort((a, b) => a - b)[data.length >> 1] ?? header.length;
  return {
    decimalPoint,
    ...(formats.length > 0 && { habits: formats }),
    ...(rowWidth < header.length && { rowWidth }),
  };
}

/** Finds the only date order that fits all the dates, if there is one: 31/01/2025 tells how to read 01/02/2025. */
function inferDateFormat(dates: string[]): ColumnFormat {
  const possible = dates.map(possibleOrders).filter((orders) => orders.length > 0);
  const [dateOrder, otherOrder] = DATE_ORDERS.filter((order) => possible.every((orders) => orders.includes(order)));
  return dateOrder && !otherOrder ? { dateOrder } : {};
}

/** Whether the first row looks like units: it has no number, and has text above a column that holds only numbers. */
export function isUnitsRow([first, ...rest]: string[][]): boolean {
  if (!first || first.some((cell) => isNumber(numberCandidates(cell)))) return false;
  return first.some((cell, index) => {
    if (isEmptyCell(cell)) return false;
    const below = rest.map((row) => row[index] ?? '').filter((value) => !isEmptyCell(value) && !NO_NUMBER.test(value));
    const labelled = !NO_NUMBER.test(cell) || first.every((other) => isEmptyCell(other) || other === '-');
    return labelled && below.length > 0 && below.every((value) => isNumber(numberCandidates(value)));
  });
}

const TOTAL =
  /^(?:(?:grand |sub[- ]?)?tota(?:ls?|le|al)|total général|sum(?:me|ma)?|gesamt(?:summe|ergebnis)?|итого|всего|合計|合计|总计|総計|합계) ?:?$/i;

/** Whether the row starts with a word such as "Total", and has a number. */
export function isTotalsRow(cells: string[]): boolean {
  const label = cells[0] || cells.find((cell) => cell !== '');
  return label !== undefined && TOTAL.test(label) && cells.some((cell) => isNumber(numberCandidates(cell)));
}
