import { clockMs, midnightMs } from './calendar.js';
import { toInstant } from './zone.js';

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

function digit(text: string, index: number): number {
  const value = text.charCodeAt(index) - 0x30;
  return value >= 0 && value <= 9 ? value : Number.NaN;
}

function pair(text: string, index: number): number {
  return digit(text, index) * 10 + digit(text, index + 1);
}
