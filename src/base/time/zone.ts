import { show } from '../describe.js';
import { SetupError } from '../errors.js';

// A wall-clock time is a number here: the epoch milliseconds at which a clock in UTC shows the same date and time.
// Calendar arithmetic on it is done with the UTC methods of Date.

/** A day by the wall clock. */
export const DAY_MS = 86_400_000;
/** How far from 1970 a `Date` reaches, either way. */
export const MAX_DATE_MS = 8.64e15;
const MAX_CACHED_DAYS = 4096;
/** More than there are zones. Names may come from messages, and each spelling in upper and lower case is an entry. */
const MAX_CACHED_ZONES = 1024;

/** Gives a zone's offset from UTC at an instant. Both are in milliseconds. */
type OffsetAt = (instant: number) => number;

const zones = new Map<string, OffsetAt>();

/** Accepts an IANA name such as `Europe/Berlin`, or a fixed offset such as `+05:30`. `what` names the setting. */
export function checkZone(zone: string, what: string): string {
  offsetsOf(zone, what);
  return zone;
}

/** Whether `checkZone` would accept the name. */
export function isZone(zone: string): boolean {
  try {
    offsetsOf(zone);
    return true;
  } catch {
    return false;
  }
}

/** What clocks in the zone show at an instant. */
export function toWallClock(instant: number, zone: string): number {
  return instant + offsetsOf(zone)(instant);
}

/**
 * The instant at which clocks in the zone show a time. As in java.time and Temporal, a time that they show twice
 * means the first of the two, and a time that they skip is moved on by the length of the gap.
 */
export function toInstant(wallClock: number, zone: string): number {
  const offsetAt = offsetsOf(zone);
  const before = offsetAt(wallClock - DAY_MS);
  const after = offsetAt(wallClock + DAY_MS);
  if (before === after || offsetAt(wallClock - before) === before) return wallClock - before;
  return wallClock - (offsetAt(wallClock - after) === after ? after : before);
}

/**
 * The instant at which the zone's offset changes, later than `from` and no later than `to`, with the offset `before`
 * it. The two must be so close that there is at most one change between them.
 */
export function clockChangeIn(zone: string, from: number, to: number): { at: number; before: number } | undefined {
  const { before, changesAt, after } = offsetsBetween(from, to, offsetsOf(zone));
  return before === after ? undefined : { at: changesAt, before };
}

function offsetsOf(zone: string, what = 'The time zone'): OffsetAt {
  let offsetAt = zones.get(zone);
  if (offsetAt) return offsetAt;
  offsetAt = typeof zone === 'string' ? (fixedOffset(zone) ?? namedOffsets(zone)) : undefined;
  if (!offsetAt) {
    throw new SetupError(
      `${what} is ${show(zone)}, which is not a time zone: give a name such as 'Europe/Berlin' or an offset such as '+05:30'.`,
    );
  }
  if (zones.size >= MAX_CACHED_ZONES) zones.clear();
  zones.set(zone, offsetAt);
  return offsetAt;
}

function fixedOffset(zone: string): OffsetAt | undefined {
  if (zone === 'UTC') return () => 0;
  const parts = /^([+-])(0\d|1[0-8]):([0-5]\d)$/.exec(zone);
  if (!parts) return undefined;
  const offset = signed(parts[1], Number(parts[2]) * 3600 + Number(parts[3]) * 60);
  return () => offset;
}

function namedOffsets(zone: string): OffsetAt | undefined {
  let format: Intl.DateTimeFormat;
  try {
    format = new Intl.DateTimeFormat('en-US', { timeZone: zone, timeZoneName: 'longOffset' });
  } catch {
    return undefined;
  }
  const lookUp: OffsetAt = (instant) => {
    const text = format.format(Math.max(-MAX_DATE_MS, Math.min(MAX_DATE_MS, instant)));
    const [, sign, hours = 0, minutes = 0, seconds = 0] = /([+−-])(\d\d):(\d\d)(?::(\d\d))?$/.exec(text) ?? [];
    return signed(sign, Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
  };
  // Intl takes microseconds a call, which is too slow for every record, so the offsets are cached by day. No zone
  // changes its offset twice within a day.
  const days = new Map<number, Offsets>();
  return (instant) => {
    const index = Math.floor(instant / DAY_MS);
    let day = days.get(index);
    if (!day) {
      if (days.size >= MAX_CACHED_DAYS) days.clear();
      day = offsetsBetween(index * DAY_MS, (index + 1) * DAY_MS, lookUp);
      days.set(index, day);
    }
    return instant < day.changesAt ? day.before : day.after;
  };
}

/** A zone's offsets during a span of time: `before` until the instant `changesAt`, and `after` from then on. */
interface Offsets {
  before: number;
  changesAt: number;
  after: number;
}

/** Finds the span's one change of offset, if it has any, by binary search. */
function offsetsBetween(from: number, to: number, lookUp: OffsetAt): Offsets {
  let low = from;
  let high = to;
  const before = lookUp(low);
  const after = lookUp(high);
  while (before !== after && high - low > 1) {
    const middle = low + Math.floor((high - low) / 2);
    if (lookUp(middle) === before) low = middle;
    else high = middle;
  }
  return { before, changesAt: high, after };
}

function signed(sign: string | undefined, seconds: number): number {
  return sign === '+' || seconds === 0 ? seconds * 1000 : seconds * -1000;
}
