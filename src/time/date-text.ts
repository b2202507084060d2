import { show } from '../describe.js';
import { AmbiguityError } from './ambiguity.js';
import { toInstant } from './zone.js';

/** Whether the day or the month comes first in a date such as 03/04/2025. */
export type DateOrder = 'dmy' | 'mdy';

const MONTHS = 'january february march april may june july august september october november december'.split(' ');

/** The zone names of RFC 2822, in hours. Other abbreviations stand for several zones each. */
const ZONE_HOURS = new Map(
  Object.entries({
    z: 0,
    ut: 0,
    utc: 0,
    gmt: 0,
    est: -5,
    edt: -4,
    cst: -6,
    cdt: -5,
    mst: -7,
    mdt: -6,
    pst: -8,
    pdt: -7,
  }),
);

const WEEKDAY = /(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?/.source;
const CLOCK = /(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?(?: ?(?<half>[ap])\.?m\.?)?/
  .source;
const COMPACT_CLOCK = /(?<hour>\d\d)(?<minute>\d\d)(?:(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?/.source;
const ZONE = /(?: ?(?:(?:gmt|utc)?(?<sign>[+-])(?<hours>\d\d?)(?::?(?<minutes>\d\d))?|(?<name>[a-z]{1,5})))?/.source;
const COMMENT = /(?: ?\([^()]*\)| [a-z]{3,5}|\[(?<region>[\w/+-]+)\])?/.source;
const TIME = `(?:(?:t|,? |:| at )${CLOCK}${ZONE}${COMMENT})?`;

const FORMS = [
  String.raw`(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)${TIME}`,
  String.raw`${WEEKDAY}(?<day>\d\d?)\.?[ /-](?<month>[a-z]{3,9})\.?,?[ /-](?<year>\d{4}|\d\d)${TIME}`,
  String.raw`${WEEKDAY}(?<month>[a-z]{3,9})\.? (?<day>\d\d?),? (?<year>\d{4})${TIME}`,
  String.raw`${WEEKDAY}(?<month>[a-z]{3,9}) (?<day>\d\d?) ${CLOCK}${ZONE} (?<year>\d{4})`,
  String.raw`(?<first>\d\d?)[-/.](?<next>\d\d?)[-/.](?<year>\d{4}|\d\d)${TIME}`,
  String.raw`(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)t${COMPACT_CLOCK}${ZONE}`,
].map((form) => new RegExp(`^${form}$`));

const MAX_DATE_CHARS = 120;

type Fields = Partial<Record<string, string>>;

/** The commonest form, `2025-01-31T12:00:00[.123][Z]`, read without allocating. NaN for any other text. */
export function plainIsoToMs(text: string, zone: string | undefined): number {
  const separator = text.charCodeAt(10);
  if (separator !== 0x54 && separator !== 0x20) return Number.NaN;
  if (text[4] !== '-' || text[7] !== '-' || text[13] !== ':' || text[16] !== ':') return Number.NaN;
  const utc = text[text.length - 1] === 'Z';
  const length = utc ? text.length - 1 : text.length;
  if (length !== 19 && (length !== 23 || text[19] !== '.')) return Number.NaN;
  const year = pair(text, 0) * 100 + pair(text, 2);
  const clock = clockMs(pair(text, 11), pair(text, 14), pair(text, 17));
  const fraction = length === 23 ? pair(text, 20) * 10 + digit(text, 22) : 0;
  const wallClock = midnightMs(year, pair(text, 5), pair(text, 8)) + clock + fraction;
  return utc || zone === undefined || Number.isNaN(wallClock) ? wallClock : toInstant(wallClock, zone);
}

/** Date text in any of the known forms. `Date.parse` will not do: it guesses, and uses the machine's zone. */
export function dateTextToMs(text: string, zone: string | undefined, order: DateOrder | undefined): number {
  const fields = fieldsOf(text);
  if (!fields) {
    throw new Error(`${show(text)} is not a date in a known form, such as '2025-01-31T12:00:00Z'.`);
  }
  const [month, day] = monthAndDay(fields, order, text);
  const wallClock = midnightMs(yearOf(fields), month, day) + timeOfDay(fields);
  const offset = offsetOf(fields, text);
  if (Number.isNaN(wallClock + (offset ?? 0))) {
    const reading = fields.first && order ? ` (read with dateOrder '${order}')` : '';
    throw new Error(`${show(text)} names a date or time that does not exist${reading}.`);
  }
  if (offset !== undefined) return wallClock - offset;
  if (fields.region) return inRegion(wallClock, fields.region, text);
  return zone === undefined ? wallClock : toInstant(wallClock, zone);
}

/** A zone in brackets says nothing more beside an offset, but without one it places the time. */
function inRegion(wallClock: number, region: string, text: string): number {
  try {
    return toInstant(wallClock, region);
  } catch {
    // The fault is one record's, and not the job's setup.
    throw new Error(`${show(text)} has something in brackets that is not a time zone, such as [Europe/Berlin].`);
  }
}

function fieldsOf(text: string): Fields | undefined {
  if (text.length > MAX_DATE_CHARS) return undefined;
  let plain = text.toLowerCase().replace(/\s+/g, ' ').trim();
  if (plain.startsWith('[') && plain.endsWith(']')) plain = plain.slice(1, -1);
  for (const form of FORMS) {
    const fields = form.exec(plain)?.groups;
    if (fields) return fields;
  }
  return undefined;
}

/** Two digits mean 1950 to 2049, as in RFC 2822. */
function yearOf({ year = '' }: Fields): number {
  const number = Number(year);
  return year.length > 2 ? number : number + (number < 50 ? 2000 : 1900);
}

function monthAndDay(fields: Fields, order: DateOrder | undefined, text: string): [number, number] {
  const { month } = fields;
  if (month !== undefined) {
    return [Number(month) || MONTHS.findIndex((name) => name.startsWith(month)) + 1, Number(fields.day)];
  }
  const first = Number(fields.first);
  const next = Number(fields.next);
  // With a short year, 25/04/03 could also start with the year.
  if (!order && (fields.year?.length === 2 || (first !== next && first <= 12 && next <= 12))) {
    throw new AmbiguityError(
      `${show(text)} is ambiguous, since the day or the month may come first: set dateOrder to 'dmy' or 'mdy'.`,
    );
  }
  return (order ? order === 'dmy' : first > 12) ? [next, first] : [first, next];
}

function timeOfDay({ hour = '0', minute = '0', second = '0', fraction = '', half }: Fields): number {
  let hours = Number(hour);
  if (half) hours = hours > 12 ? Number.NaN : (hours % 12) + (half === 'p' ? 12 : 0);
  return clockMs(hours, Number(minute), Number(second)) + Number(fraction.slice(0, 3).padEnd(3, '0'));
}

function offsetOf({ sign, hours, minutes = '0', name }: Fields, text: string): number | undefined {
  if (sign) {
    const size = Number(hours) <= 18 ? clockMs(Number(hours), Number(minutes), 0) : Number.NaN;
    return sign === '-' ? -size : size;
  }
  if (name === undefined) return undefined;
  const known = ZONE_HOURS.get(name);
  if (known !== undefined) return known * 3_600_000;
  throw new Error(
    `${show(text)} names the zone ${name.toUpperCase()}, which has no agreed meaning: write an offset such as +01:00, or leave it out and set the zone option.`,
  );
}

/** A leap second counts as the second before it, and 24:00:00 as the end of the day. */
function clockMs(hour: number, minute: number, second: number): number {
  const exists = (hour < 24 && minute < 60 && second <= 60) || (hour === 24 && minute + second === 0);
  return exists ? ((hour * 60 + minute) * 60 + Math.min(second, 59)) * 1000 : Number.NaN;
}

const DAYS_BEFORE_MONTH = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
const LEAP_DAYS_BEFORE_1970 = 477;

function midnightMs(year: number, month: number, day: number): number {
  if (!(month >= 1 && month <= 12 && day >= 1)) return Number.NaN;
  const leapDay = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0) ? 1 : 0;
  const before = DAYS_BEFORE_MONTH[month - 1]!;
  if (day > DAYS_BEFORE_MONTH[month]! - before + (month === 2 ? leapDay : 0)) return Number.NaN;
  const past = year - 1;
  const leapDays = Math.floor(past / 4) - Math.floor(past / 100) + Math.floor(past / 400) - LEAP_DAYS_BEFORE_1970;
  return ((year - 1970) * 365 + leapDays + before + (month > 2 ? leapDay : 0) + day - 1) * 86_400_000;
}

function digit(text: string, index: number): number {
  const value = text.charCodeAt(index) - 0x30;
  return value >= 0 && value <= 9 ? value : Number.NaN;
}

function pair(text: string, index: number): number {
  return digit(text, index) * 10 + digit(text, index + 1);
}
