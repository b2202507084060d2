import { show } from '../describe.js';
import { AmbiguityError } from './ambiguity.js';
import { clockMs, midnightMs } from './calendar.js';
import { type Fields, lacksYear, partsOf } from './date-forms.js';
import { monthsNamed, weekdaysNamed } from './date-names.js';
import { toInstant } from './zone.js';
import { offsetIn } from './zone-text.js';

/** The order of the day, the month and the year in a date such as 03/04/25. */
export type DateOrder = 'dmy' | 'mdy' | 'ymd';

export const DATE_ORDERS: readonly DateOrder[] = ['dmy', 'mdy', 'ymd'];

/**
 * Converts date text in any known form to epoch milliseconds. Throws unless every part of the text is understood.
 * `Date.parse` will not do: it guesses, skips what it does not know, and uses the machine's zone.
 */
export function dateTextToMs(text: string, zone: string | undefined, order: DateOrder | undefined): number {
  const { date, time } = partsOf(text) ?? {};
  if (!date || !time) throw unknownForm(text);
  const midnight = date.first === undefined ? namedDay(date, order, text) : numberedDay(date, order, text);
  const wallClock = midnight + timeOfDay(time);
  const offset = time.zone && !Number.isNaN(wallClock) ? offsetIn(time.zone, wallClock, zone, text) : 0;
  if (offset === undefined) throw unknownForm(text);
  if (Number.isNaN(wallClock + offset)) {
    const reading = date.first && order ? ` (read with dateOrder '${order}')` : '';
    throw new Error(`${show(text)} names a date or time that does not exist${reading}.`);
  }
  if (date.weekday !== undefined) checkWeekday(date.weekday, midnight, text);
  return time.zone || zone === undefined ? wallClock - offset : toInstant(wallClock, zone);
}

/** The orders in which text such as 03/04/25 is a date that exists. Empty for text of any other form. */
export function possibleOrders(text: string): DateOrder[] {
  const date = partsOf(text)?.date;
  return date?.first === undefined ? [] : ordersOf(date, text);
}

/** No locale puts a short year first between bare dots, so 14.06.24 is in 2024 unless `dateOrder` says otherwise. */
function ordersOf(date: Fields, text: string): DateOrder[] {
  const isDotted = text.includes(`${date.first}.${date.next}.${date.last}`);
  return DATE_ORDERS.filter((order) => !(isDotted && order === 'ymd') && !Number.isNaN(dayInOrder(date, order)));
}

function unknownForm(text: string): Error {
  return new Error(
    lacksYear(text)
      ? `${show(text)} has no year: add it to the text, as in 'Jan 31 12:00:00 2025'.`
      : `${show(text)} is not a date in a known form, such as '2025-01-31T12:00:00Z'.`,
  );
}

/** Midnight of a date whose month is identified by its name or its position. */
function namedDay({ year = '', month = '', day = '' }: Fields, order: DateOrder | undefined, text: string): number {
  const [number = Number.NaN, otherMonth] = Number(month) ? [Number(month)] : monthsNamed(month);
  if (otherMonth) throw new Error(`${show(text)} names a month that differs between languages: write its number.`);
  return order === 'ymd' && year.length === 2
    ? midnightMs(yearOf(day), number, Number(year))
    : midnightMs(yearOf(year), number, Number(day));
}

/** Midnight of a date of three numbers whose order the form does not tell, such as 03/04/25. */
function numberedDay(date: Fields, order: DateOrder | undefined, text: string): number {
  // Four digits at the end are the year, even if `dateOrder` is 'ymd'.
  if (order && !(order === 'ymd' && date.last!.length === 4)) return dayInOrder(date, order);
  if (date.last!.length === 4 && Number(date.first) > 12) return dayInOrder(date, 'dmy');
  if (date.last!.length === 4 && Number(date.next) > 12) return dayInOrder(date, 'mdy');
  const orders = ordersOf(date, text);
  const days = orders.map((each) => dayInOrder(date, each));
  if (days.every((day) => day === days[0])) return days[0] ?? Number.NaN;
  const choices = orders.map((each, index) => `'${each}' for ${new Date(days[index]!).toISOString().slice(0, 10)}`);
  throw new AmbiguityError(`${show(text)} is ambiguous: set dateOrder to ${choices.join(', or ')}.`);
}

function dayInOrder({ first = '', next = '', last = '' }: Fields, order: DateOrder): number {
  if (order === 'ymd') return midnightMs(yearOf(first), Number(next), last.length > 2 ? Number.NaN : Number(last));
  return midnightMs(yearOf(last), Number(order === 'dmy' ? next : first), Number(order === 'dmy' ? first : next));
}

/** Two digits mean 1950 to 2049, as in RFC 2822. One digit gives NaN. */
function yearOf(digits: string): number {
  const number = digits.length < 2 ? Number.NaN : Number(digits);
  return digits.length > 2 ? number : number + (number < 50 ? 2000 : 1900);
}

function timeOfDay({
  hour = '0',
  minute = '0',
  second = '0',
  fraction = '',
  meridiem,
  leadingMeridiem,
}: Fields): number {
  let hours = Number(hour);
  if (meridiem || leadingMeridiem) {
    const afternoon = meridiem ? meridiem === 'p' : /[下後후p]/.test(leadingMeridiem!);
    hours = hours > 12 ? Number.NaN : (hours % 12) + (afternoon ? 12 : 0);
  }
  return clockMs(hours, Number(minute), Number(second)) + Number(fraction.slice(0, 3).padEnd(3, '0'));
}

/** A wrong weekday shows that the numbers were misread, or are wrong. */
function checkWeekday(word: string, midnight: number, text: string): void {
  const named = weekdaysNamed(word);
  if (named.length === 0) throw unknownForm(text);
  const date = new Date(midnight);
  if (named.includes(date.getUTCDay())) return;
  const actual = date.toLocaleDateString('en-US', { weekday: 'long', timeZone: 'UTC' });
  throw new Error(`${show(text)} names the wrong day of the week: ${date.toISOString().slice(0, 10)} is a ${actual}.`);
}
