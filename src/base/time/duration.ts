import { show } from '../describe.js';
import { SetupError } from '../errors.js';

/**
 * Milliseconds, or text with a unit from milliseconds to weeks: `'250ms'`, `'10s'`, `'30 min'`, `'3 days'`, `'1h 30m'`,
 * or as in ISO 8601, `'PT5M'`.
 */
export type Duration = number | string;

/** The length of each unit in milliseconds, and its spellings. */
const UNITS = [
  [1, ['ms', 'msec', 'msecs', 'milli', 'millis', 'millisecond', 'milliseconds']],
  [1000, ['s', 'sec', 'secs', 'second', 'seconds']],
  [60_000, ['m', 'min', 'mins', 'minute', 'minutes']],
  [3_600_000, ['h', 'hr', 'hrs', 'hour', 'hours']],
  [86_400_000, ['d', 'day', 'days']],
  [604_800_000, ['w', 'wk', 'wks', 'week', 'weeks']],
] as const;

/** Any spelling of a unit. */
type Unit = (typeof UNITS)[number][1][number];

/** Text that ends in a digit and a unit. The rest of the text is validated at run time. */
type LooksLikeDuration = `${string}${0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9}${'' | ' '}${Unit}${'' | ' '}`;

/**
 * Checks a literal duration at compile time. It is `D` itself, unless `D` is invalid text such as `'3 dais'`, in which
 * case it is a sentence that the compiler's error shows. Inside a handler, the mistake would otherwise show only when
 * it runs.
 */
export type CheckedDuration<D extends Duration> = D extends string
  ? Record<never, never> extends Record<D, 1>
    ? D
    : Lowercase<D> extends LooksLikeDuration
      ? D
      : "a duration, such as '10s' or '3 days'"
  : D;

const UNIT_MS = new Map(UNITS.flatMap(([ms, names]) => names.map((name): [string, number] => [name, ms])));

const AMOUNT = String.raw`(\d+(?:\.\d+)?|\.\d+)`;
const PART = new RegExp(`${AMOUNT} ?([a-z]+)(?:,? and (?=.)|,? (?=.))?`, 'iy');
const ISO = new RegExp(
  `^P(?:${AMOUNT}W)?(?:${AMOUNT}D)?(?:T(?=.)(?:${AMOUNT}H)?(?:${AMOUNT}M)?(?:${AMOUNT}S)?)?$`,
  'i',
);
const ISO_UNITS = ['w', 'd', 'h', 'm', 's'];
const CALENDAR_UNIT = /^-?P[\d.]+[YM]|\d ?(?:M|[Mm]o|[Mm]onths?|y|yrs?|[Yy]ears?)(?![a-zA-Z])/;
const MAX_CHARS = 200;

/** Whole milliseconds of either sign. `what` names the setting in the error. */
export function signedMs(duration: Duration, what: string): number {
  const ms = typeof duration === 'string' ? parse(duration) : duration;
  if (typeof ms !== 'number' || !Number.isSafeInteger(Math.round(ms))) {
    const advice =
      typeof duration === 'string' && CALENDAR_UNIT.test(duration)
        ? "months and years differ in length, so give days, such as '30 days'"
        : "give milliseconds or text such as '250ms', '10s', '30m', '2h' or '7 days'";
    throw new SetupError(`${what} is ${show(duration)}, which is not a duration: ${advice}.`);
  }
  return Math.round(ms) + 0;
}

/** Whole milliseconds, zero or more. */
export function toMs(duration: Duration, what: string): number {
  const ms = signedMs(duration, what);
  if (ms < 0) throw new SetupError(`${what} is ${show(duration)}, but it cannot be negative.`);
  return ms;
}

/** Whole milliseconds, one or more. */
export function positiveMs(duration: Duration, what: string): number {
  const ms = signedMs(duration, what);
  if (ms < 1) throw new SetupError(`${what} is ${show(duration)}, but it must be at least 1 ms.`);
  return ms;
}

/** NaN for text that is not a duration. */
function parse(given: string): number {
  const text = given.trim();
  const sign = text.startsWith('-') ? -1 : 1;
  const unsigned = sign < 0 ? text.slice(1) : text;
  if (unsigned.length < 2 || unsigned.length > MAX_CHARS) return NaN;
  return sign * (unsigned[0] === 'P' || unsigned[0] === 'p' ? parseIso(unsigned) : parseParts(unsigned));
}

/** Units must go from large to small, so that a typo such as `'1m 30m'` or `'1d 2w'` is refused. */
function parseParts(text: string): number {
  let total = 0;
  let previousMs = Infinity;
  for (PART.lastIndex = 0; PART.lastIndex < text.length; ) {
    const [, amount, unit] = PART.exec(text) ?? [];
    // Many libraries mean a month by a capital M.
    const unitMs = unit === undefined || unit === 'M' ? undefined : UNIT_MS.get(unit.toLowerCase());
    if (unitMs === undefined || unitMs >= previousMs) return NaN;
    total += Number(amount) * unitMs;
    previousMs = unitMs;
  }
  return total;
}

function parseIso(text: string): number {
  const amounts = ISO.exec(text)?.slice(1);
  return amounts?.reduce((total, amount, at) => total + Number(amount ?? 0) * UNIT_MS.get(ISO_UNITS[at]!)!, 0) ?? NaN;
}
