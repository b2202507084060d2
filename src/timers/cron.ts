/*
 * Finds the firings of a cron pattern in a time zone. croner parses the pattern and matches it against wall-clock time,
 * which it is given as if that were UTC. Clock changes are handled here, with the same zone data as windows use:
 *
 * - Times that the clocks skip fire once, together, at the moment of the change. A pattern that matches every hour has
 *   nothing to make up, since it keeps its pace.
 * - A time that the clocks show twice fires only the first time, unless the pattern is periodic: it matches every hour,
 *   or its minute is a wildcard, a range or a step.
 */
import { CronDate, CronPattern } from 'croner';
import { messageOf, show } from '../base/describe.js';
import { checkZone, clockChangeIn, DAY_MS, isZone, toWallClock } from '../base/time/zone.js';

const MAX_PATTERN_CHARS = 256;
/** A parsed pattern takes about 3 KiB. */
const MAX_CACHED = 2048;
/** More than any two offsets of one zone differ by, and less than the time between two of its clock changes. */
const NEAR_MS = 2 * DAY_MS;
/** The last day that croner can reach. */
const END_OF_TIME = Date.UTC(9999, 11, 31);

/** A pattern in a zone. */
class CronSchedule {
  private readonly matcher: CronPattern;
  private readonly isHourly: boolean;
  private readonly isPeriodic: boolean;
  /** The last answer of `next`, which holds for every time from `after` until just before `firing`. */
  private known = { after: 0, firing: 0 };

  constructor(
    pattern: string,
    private readonly zone: string,
  ) {
    this.matcher = parse(pattern);
    this.isHourly = this.matcher.hour.every(Boolean);
    const minute = this.matcher.pattern.trim().split(/\s+/).at(-5)!;
    this.isPeriodic = this.isHourly || /[*?/-]/.test(minute);
  }

  /** The first firing later than `after`, or `undefined` if there is none. */
  next(after: number): number | undefined {
    if (after >= this.known.after && after < this.known.firing) return this.known.firing;
    const firing = this.search(Math.floor(after) + 1);
    if (firing !== undefined) this.known = { after, firing };
    return firing;
  }

  /** The first firing at `from` or later. Each round assumes that the offset stays as it is, and then checks that. */
  private search(from: number): number | undefined {
    const { zone } = this;
    for (let start = from; ; ) {
      const offset = toWallClock(start, zone) - start;
      let earliest = start + offset;
      const last = clockChangeIn(zone, start - NEAR_MS, start);
      // The wall-clock time that the last change jumped away from.
      const left = last && last.at + last.before;
      const endsGap = last?.at === start && last.before < offset;
      if (endsGap && !this.isHourly) earliest = left!;
      else if (left !== undefined && !this.isPeriodic) earliest = Math.max(earliest, left);

      const match = this.firstMatch(earliest);
      if (match === undefined) return undefined;
      const firing = Math.max(start, match - offset);
      const change = clockChangeIn(zone, start, Math.min(firing, start + NEAR_MS));
      if (!change && firing <= start + NEAR_MS) return firing;
      // Changes that are far from both ends cannot matter, as no wall-clock time around them matches.
      start = change ? change.at : Math.max(start + NEAR_MS, firing - NEAR_MS);
    }
  }

  /** The first wall-clock time that matches, at `wallClock` or later. */
  private firstMatch(wallClock: number): number | undefined {
    return new CronDate(new Date(wallClock - 1), 0).increment(this.matcher, {}, false)?.getTime();
  }
}

function parse(pattern: string): CronPattern {
  const invalid = (reason: string): Error => new Error(`Its cron is ${show(pattern)}, which is not valid: ${reason}.`);
  if (pattern.length > MAX_PATTERN_CHARS) throw invalid(`it is longer than ${MAX_PATTERN_CHARS} characters`);
  const fields = pattern.match(/\S+/g) ?? [];
  if (fields.length !== 5 && fields.length !== 6 && !/^\s*@(year|annual|month|week|dai|hour)ly\s*$/i.test(pattern)) {
    throw invalid(
      'give minute, hour, day of month, month and day of week, optionally after the second, or one of @hourly, @daily, @weekly, @monthly and @yearly',
    );
  }
  try {
    const parsed = new CronPattern(pattern);
    // This table takes 80 KB, and croner reads it only for a pattern with a seventh field.
    parsed.year = [];
    return parsed;
  } catch (error) {
    const { field, value } = error as { field?: string; value?: string };
    const reason = messageOf(error).replace(/^CronPattern: |configuration entry \d \(.*\) |\.$/g, '');
    throw invalid(field ? `its ${field} field is ${show(value)} (${reason})` : reason);
  }
}

/** By zone and pattern, oldest first. */
const schedules = new Map<string, CronSchedule>();

/** `zone` must be valid, so that it holds no space. */
function scheduleOf(pattern: string, zone: string): CronSchedule {
  const key = `${zone} ${pattern}`;
  let schedule = schedules.get(key);
  if (!schedule) {
    schedule = new CronSchedule(pattern, zone);
    if (schedules.size >= MAX_CACHED) schedules.delete(schedules.keys().next().value!);
    schedules.set(key, schedule);
  }
  return schedule;
}

/** When a timer that is set at `now` first fires. Throws an error that says why, if the schedule is not valid. */
export function firstFiring(pattern: string, zone: string, now: number): number {
  if (typeof pattern !== 'string') throw new Error(`Its cron is ${show(pattern)}, but it must be text.`);
  const firing = scheduleOf(pattern, checkZone(zone, 'Its zone')).next(now);
  if (firing === undefined) throw new Error(`Its cron is ${show(pattern)}, which matches no date.`);
  return firing;
}

/**
 * When a stored timer fires next, later than `after`. It never throws, and keeps what it cannot read. A zone that this
 * Node lacks counts as UTC, until a worker that knows it takes over. A damaged pattern gives no times at all, so its
 * timer moves to the year 9999, where it can still be seen and replaced.
 */
export function nextFiring(pattern: string, zone: string, after: number): number | undefined {
  if (after >= END_OF_TIME) return undefined;
  try {
    return scheduleOf(pattern, isZone(zone) ? zone : 'UTC').next(after) ?? END_OF_TIME;
  } catch {
    return END_OF_TIME;
  }
}
