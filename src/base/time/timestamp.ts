/*
 * The base/time folder converts what users write into milliseconds: timestamps in records (this file), and durations
 * in options (`duration.ts`). It also has time zone arithmetic (`zone.ts`), a check for numbers in the wrong unit
 * (`unit-mismatch.ts`) and a latency histogram (`latencies.ts`).
 *
 * Date text first takes a fast path for plain ISO 8601 (`plain-iso.ts`). Any other text is split into fields by regular
 * expressions (`date-forms.ts`), which `date-text.ts` interprets, with `date-names.ts` for the names of months and
 * weekdays, `zone-text.ts` for what follows the time, and `calendar.ts` for the arithmetic.
 *
 * - A result never depends on the machine's zone, locale or clock, so every worker gives a record the same event time.
 * - Nothing is guessed. All of the text must be understood and consistent, and text with two readings, such as
 *   03/04/2025, throws an `AmbiguityError` that names the option which decides.
 */
import { types } from 'node:util';
import { show } from '../describe.js';
import { SetupError } from '../errors.js';
import { AmbiguityError } from './ambiguity.js';
import { DATE_ORDERS, type DateOrder, dateTextToMs } from './date-text.js';
import { plainIsoToMs } from './plain-iso.js';
import { checkZone, MAX_DATE_MS } from './zone.js';

/** How to interpret a timestamp that does not state its zone, unit or order of day and month. */
export interface TimestampOptions {
  /**
   * The zone of date text that names none, such as `'Europe/Berlin'`. It also settles what CST or IST means. The
   * default is UTC, on any machine.
   */
  zone?: string;
  /** What a number counts since 1970. The default is `'ms'`. */
  unit?: 'ms' | 's' | 'us' | 'ns';
  /**
   * Whether 03/04/2025 is 3 April (`'dmy'`) or March 4 (`'mdy'`). `'ymd'` is for 25/04/03 and 20250403. Without it,
   * such dates are refused.
   */
  dateOrder?: DateOrder;
}

type Unit = NonNullable<TimestampOptions['unit']>;

const NS_PER: Record<Unit, bigint> = { s: 1_000_000_000n, ms: 1_000_000n, us: 1000n, ns: 1n };
/**
 * Digits such as 20250131120000 are read as a date and time. As a count since 1970 they would lie in 1970 or in 2611.
 */
const COMPACT_DATE_TIME = /^(?:19|20)\d{12}(?:\.\d+)?$/;
const NO_OPTIONS: TimestampOptions = {};

/** Validates the options. `what` names the step or connector that has them, for the error. */
export function checkTimestampOptions({ zone, unit, dateOrder }: TimestampOptions, what: string): void {
  if (zone !== undefined) checkZone(zone, `The zone of ${what}`);
  if (unit !== undefined && !Object.hasOwn(NS_PER, unit)) {
    throw new SetupError(`The unit of ${what} is ${show(unit)}, but it must be 's', 'ms', 'us' or 'ns'.`);
  }
  if (dateOrder !== undefined && !DATE_ORDERS.includes(dateOrder)) {
    throw new SetupError(`The dateOrder of ${what} is ${show(dateOrder)}, but it must be 'dmy', 'mdy' or 'ymd'.`);
  }
}

/** Whole epoch milliseconds, rounded down, of a number, a bigint, a Date or date text. Throws for anything else. */
export function toEpochMs(value: unknown, options: TimestampOptions = NO_OPTIONS): number {
  let ms: number;
  if (typeof value === 'number') ms = numberToMs(value, options.unit);
  else if (typeof value === 'string') ms = textToMs(value, options);
  else if (typeof value === 'bigint') ms = nanosToMs(value * NS_PER[options.unit ?? 'ms']);
  else if (types.isDate(value)) ms = value.getTime();
  else if (value === undefined || value === null) throw new Error(`The time is missing (${value}).`);
  else throw new Error(`${show(value)} is not a time: give a number, a Date or date text.`);
  // Adding zero turns -0 into 0.
  if (Math.abs(ms) <= MAX_DATE_MS) return ms + 0;
  if (Number.isNaN(ms) || (typeof value === 'number' && !Number.isFinite(value))) {
    throw new Error(`${show(value)} is not a time.`);
  }
  throw new Error(`${show(value)} is beyond the range of dates: if it counts a finer unit, set unit to 'us' or 'ns'.`);
}

function numberToMs(value: number, unit: Unit | undefined): number {
  if (unit === undefined || unit === 'ms') return Math.floor(value);
  // 1.001 * 1000 is 1000.9999999999999, so round to microseconds first.
  if (unit === 's') return Math.floor(Math.round(value * 1e6) / 1000);
  return Math.floor(value / (unit === 'us' ? 1000 : 1e6));
}

function nanosToMs(nanos: bigint): number {
  return Number(nanos / NS_PER.ms) - (nanos % NS_PER.ms < 0n ? 1 : 0);
}

function textToMs(text: string, { zone, unit, dateOrder }: TimestampOptions): number {
  const ms = plainIsoToMs(text, zone);
  if (!Number.isNaN(ms)) return ms;
  const trimmed = text.trim();
  if (trimmed === '') throw new Error(`The time is missing (${show(text)}).`);
  const number = /^-?(\d{1,30})((?:\.\d+)?(?:e\+?\d\d?)?)$/i.exec(trimmed);
  if (!number) {
    // .NET writes milliseconds in UTC. An offset after them only tells where the writer was.
    const dotNet = trimmed.startsWith('/') && /^\/Date\((-?\d{1,16})(?:[+-]\d{4})?\)\/$/.exec(trimmed);
    return dotNet ? Number(dotNet[1]) : dateTextToMs(text, zone, dateOrder);
  }
  if (unit === undefined && COMPACT_DATE_TIME.test(trimmed)) return dateTextToMs(text, zone, dateOrder);
  if (unit === undefined && dateOrder && /^\d{8}$/.test(trimmed)) {
    const parts = dateOrder === 'ymd' ? /(....)(..)(..)/ : /(..)(..)(....)/;
    return dateTextToMs(trimmed.replace(parts, '$1-$2-$3'), zone, dateOrder);
  }
  // Thirteen digits are milliseconds of the years 2001 to 2286, and make no sense as anything else.
  if (unit === undefined && number[1]!.length !== 13) {
    throw new AmbiguityError(
      `${show(text)} is ambiguous as a date: if it counts from 1970, set unit to 's', 'ms', 'us' or 'ns'; if it is a date without separators, such as 20250131, set dateOrder; if it is a spreadsheet's day number, format the cells as dates before saving.`,
    );
  }
  return number[2] ? numberToMs(Number(trimmed), unit) : nanosToMs(BigInt(trimmed) * NS_PER[unit ?? 'ms']);
}
