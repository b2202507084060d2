import { messageOf, show } from '../../../base/describe.js';
import { AmbiguityError } from '../../../base/time/ambiguity.js';
import { possibleOrders } from '../../../base/time/date-text.js';
import { type TimestampOptions, toEpochMs } from '../../../base/time/timestamp.js';
import { unitMismatch } from '../../../base/time/unit-mismatch.js';
import type { ColumnType, ReadSettings } from '../source-options.js';
import type { ColumnHabit, TableLayout } from './decoder.js';
import { type NumberColumn, toNumber } from './number-text.js';

/** Gives the value of a cell, or throws. */
export type Convert = (cell: string) => unknown;

/** Reports something doubtful in the present row, once a file for each `topic`. */
export type Warn = (topic: string, message: string) => void;

/** `undefined` where the cell's text is its value. */
export function converter(
  name: string,
  type: ColumnType,
  layout: TableLayout,
  settings: ReadSettings<unknown>,
  warn: Warn,
): Convert | undefined {
  // A W3C log writes a dash where it has no value.
  const absent = layout.directives ? '-' : '';
  if (type === 'text') return undefined;
  if (type === 'text?') return (cell) => (cell === '' || cell === absent ? null : cell);
  const habit = layout.habits?.find(([column]) => column === name)?.[1] ?? {};
  let warned = false;
  const warnOnce = (fault: () => string): void => {
    if (!warned) warn(`column ${name}`, `The column ${show(name)} ${fault()}`);
    warned = true;
  };
  const read = type.startsWith('date')
    ? dateReader(settings.dates, habit, warnOnce)
    : numberReader(settings, layout, habit, warnOnce);
  return (cell) => {
    const text = cell.trim();
    if (text === '' || text === absent) {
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

type WarnOfColumn = (fault: () => string) => void;

function numberReader(
  { decimal }: ReadSettings<unknown>,
  layout: TableLayout,
  habit: ColumnHabit,
  warn: WarnOfColumn,
): Convert {
  let first = habit.currency;
  const column: NumberColumn = {
    usualMark: habit.decimal,
    onCurrency(currency) {
      first ??= currency;
      if (currency === first) return;
      warn(
        () =>
          `mixes currencies, ${first} and ${currency}, which its numbers do not tell apart. To keep them, declare it as 'text'.`,
      );
    },
  };
  return (text) => toNumber(text, decimal, layout.decimalPoint, column);
}

function dateReader(declared: TimestampOptions, { dateOrder }: ColumnHabit, warn: WarnOfColumn): Convert {
  const usual = { ...declared, dateOrder: declared.dateOrder ?? dateOrder };
  const toMs = (text: string): number => {
    try {
      return toEpochMs(text, usual);
    } catch (error) {
      if (usual.dateOrder === declared.dateOrder || possibleOrders(text).length !== 1) throw error;
      const ms = toEpochMs(text, declared);
      warn(
        () =>
          `has ${show(text)}, though its first rows have the order '${dateOrder}'. Dates that fit both are read as '${dateOrder}'.`,
      );
      return ms;
    }
  };
  return (text) => {
    const ms = toMs(text);
    const mismatch = declared.unit && Number(text) ? unitMismatch(ms, declared.unit, 'unit') : undefined;
    if (mismatch) warn(() => `has times that, ${mismatch}`);
    return new Date(ms);
  };
}
