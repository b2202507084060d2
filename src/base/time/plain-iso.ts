import { clockMs, midnightMs } from './calendar.js';
import { toInstant } from './zone.js';

/** The value in milliseconds of each of a fraction's first three digits. */
const PLACES = [100, 10, 1];

/** The commonest form, `2025-01-31T12:00:00[.123456][Z|+01:00]`, read without allocating. NaN for any other text. */
export function plainIsoToMs(text: string, zone: string | undefined): number {
  const separator = text.charCodeAt(10);
  if (separator !== 0x54 && separator !== 0x20) return Number.NaN;
  if (text[4] !== '-' || text[7] !== '-' || text[13] !== ':' || text[16] !== ':') return Number.NaN;
  let end = 19;
  let fraction = 0;
  if (text[end] === '.') {
    for (end++; end < text.length && digit(text, end) >= 0; end++) {
      if (end < 23) fraction += digit(text, end) * PLACES[end - 20]!;
    }
    if (end === 20) return Number.NaN;
  }
  const year = pair(text, 0) * 100 + pair(text, 2);
  const clock = clockMs(pair(text, 11), pair(text, 14), pair(text, 17));
  const wallClock = midnightMs(year, pair(text, 5), pair(text, 8)) + clock + fraction;
  if (end < text.length) return wallClock - offsetAt(text, end);
  return zone === undefined || Number.isNaN(wallClock) ? wallClock : toInstant(wallClock, zone);
}

/** NaN unless the text ends with Z or an offset such as +01:00 that starts at `index`. */
function offsetAt(text: string, index: number): number {
  const sign = text[index];
  if (sign === 'Z') return text.length === index + 1 ? 0 : Number.NaN;
  if ((sign !== '+' && sign !== '-') || text.length !== index + 6 || text[index + 3] !== ':') return Number.NaN;
  const hours = pair(text, index + 1);
  const size = hours <= 18 ? clockMs(hours, pair(text, index + 4), 0) : Number.NaN;
  return sign === '+' ? size : -size;
}

function digit(text: string, index: number): number {
  const value = text.charCodeAt(index) - 0x30;
  return value >= 0 && value <= 9 ? value : Number.NaN;
}

function pair(text: string, index: number): number {
  return digit(text, index) * 10 + digit(text, index + 1);
}
