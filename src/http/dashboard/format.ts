import type { SplitLag } from '../../streams/source.js';

/** Shown in place of a value that is unknown or does not apply. */
export const NONE = '–';

const compact = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 3 });
const threeDigits = new Intl.NumberFormat('en-US', { maximumSignificantDigits: 3 });
const BYTE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
const DAY_MS = 86_400_000;

/** "1,234,567". */
export function whole(count: number): string {
  return Math.round(count).toLocaleString('en-US');
}

/** "1 worker", "2,000 workers". */
export function counted(count: number, noun: string): string {
  return `${whole(count)} ${noun}${count === 1 ? '' : 's'}`;
}

/** "0.4", "87", "12.4K". A small positive value is shown as "<0.1", never as 0. */
export function amount(value: number): string {
  if (value > 0 && value < 0.05) return '<0.1';
  return compact.format(value < 10 ? Math.round(value * 10) / 10 : Math.round(value));
}

/** "12.4K/s". */
export function rate(perSecond: number): string {
  return `${amount(perSecond)}/s`;
}

/** "62%". */
export function percent(share: number): string {
  return share > 0 && share < 0.005 ? '<1%' : `${Math.round(share * 100)}%`;
}

/** "512 B", "1.25 MiB". */
export function bytes(count: number): string {
  let value = Math.round(count);
  let unit = 0;
  for (; Math.abs(value) >= 999.5 && unit < BYTE_UNITS.length - 1; unit++) value /= 1024;
  return `${threeDigits.format(Math.round(value * 100) / 100 || 0)} ${BYTE_UNITS[unit]}`;
}

/** "0.4 ms", "2.5 s", "3 min 20 s", "2 d 4 h". */
export function duration(ms: number): string {
  if (ms < 999.5) return `${ms < 10 ? Math.round(Math.max(ms, 0) * 10) / 10 : Math.round(ms)} ms`;
  if (ms < 59_950) return `${Math.round(ms / 100) / 10} s`;
  const pair = (count: number, per: number, large: string, small: string): string =>
    `${whole(Math.floor(count / per))} ${large}${count % per ? ` ${count % per} ${small}` : ''}`;
  if (ms < 3_600_000) return pair(Math.round(ms / 1000), 60, 'min', 's');
  if (ms < DAY_MS) return pair(Math.round(ms / 60_000), 60, 'h', 'min');
  return pair(Math.round(ms / 3_600_000), 24, 'd', 'h');
}

/** A duration rounded to whole seconds, for the time since an event. */
export function age(ms: number): string {
  return ms < 500 ? '0 s' : duration(Math.round(ms / 1000) * 1000);
}

/** "12 s ago", "in 3 min". */
export function relative(time: number, now: number): string {
  if (Math.abs(time - now) < 1000) return 'just now';
  return time < now ? `${age(now - time)} ago` : `in ${age(time - now)}`;
}

const twoDigits = (part: number): string => String(part).padStart(2, '0');

/** "14:05:09", in the browser's time zone. */
export function clock(time: number): string {
  const date = new Date(time);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(twoDigits).join(':');
}

/** "2024-03-01 14:05:09", in the browser's time zone. An event time beyond the range of dates is shown as a number. */
export function dateTime(time: number): string {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return String(time);
  return `${date.getFullYear()}-${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())} ${clock(time)}`;
}

/** The time of day, with the date unless that is today's. */
export function moment(time: number, now: number): string {
  return new Date(time).toDateString() === new Date(now).toDateString() ? clock(time) : dateTime(time);
}

/** How far a watermark is behind or ahead of `now`. From a day on, as in a replay of old events, its date instead. */
export function watermark(time: number | null, now: number): string {
  if (time === null) return NONE;
  if (Math.abs(now - time) >= DAY_MS) return dateTime(time).replace(/:\d\d$/, '');
  return time <= now ? `${duration(now - time)} behind` : `${duration(time - now)} ahead`;
}

/** "12.4K records", "3 MiB". */
export function lag(behind: SplitLag | null): string {
  if (!behind) return NONE;
  if (behind.unit === 'bytes') return bytes(behind.amount);
  return `${amount(behind.amount)} record${behind.amount === 1 ? '' : 's'}`;
}

/** "0–63, 70, 72–80". */
export function ranges(numbers: readonly number[]): string {
  const runs: [first: number, last: number][] = [];
  for (const number of numbers.toSorted((a, b) => a - b)) {
    const run = runs.at(-1);
    if (run?.[1] === number - 1) run[1] = number;
    else runs.push([number, number]);
  }
  return runs.map(([first, last]) => (first === last ? first : `${first}–${last}`)).join(', ');
}
