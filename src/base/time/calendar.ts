// Each function gives NaN for a date or time that does not exist.

/** Milliseconds since midnight. A leap second counts as the second before it, and 24:00:00 as the end of the day. */
export function clockMs(hour: number, minute: number, second: number): number {
  const exists = (hour < 24 && minute < 60 && second <= 60) || (hour === 24 && minute + second === 0);
  return exists ? ((hour * 60 + minute) * 60 + Math.min(second, 59)) * 1000 : Number.NaN;
}

const DAYS_BEFORE_MONTH = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
const LEAP_DAYS_BEFORE_1970 = 477;

/** The start of a day in UTC, in epoch milliseconds. January is 1. */
export function midnightMs(year: number, month: number, day: number): number {
  if (!(month >= 1 && month <= 12 && day >= 1)) return Number.NaN;
  const leapDay = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0) ? 1 : 0;
  const before = DAYS_BEFORE_MONTH[month - 1]!;
  if (day > DAYS_BEFORE_MONTH[month]! - before + (month === 2 ? leapDay : 0)) return Number.NaN;
  const past = year - 1;
  const leapDays = Math.floor(past / 4) - Math.floor(past / 100) + Math.floor(past / 400) - LEAP_DAYS_BEFORE_1970;
  return ((year - 1970) * 365 + leapDays + before + (month > 2 ? leapDay : 0) + day - 1) * 86_400_000;
}
