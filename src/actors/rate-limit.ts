import { checkOptions, wholeNumber } from '../base/settings.js';
import { type Duration, positiveMs } from '../base/time/duration.js';

/** At most `max` attempts start within any span of `per`. Retries and timers count too. */
export interface RateLimit {
  /** The number of attempts, at least 1. */
  max: number;
  /** The length of the span, such as `'1s'`. */
  per: Duration;
}

/** A `RateLimit` after validation. */
export interface Rate {
  readonly max: number;
  readonly perMs: number;
}

/** The recent starts under one limit, oldest first: a sliding window log. It is stored. */
export type RateLog = readonly (readonly [at: number, count: number])[];

/**
 * A log with this many entries merges starts that are close in time, which bounds it to twice as many. Merged starts
 * count from the later time, so merging can only make the limit stricter.
 */
const EXACT_ENTRIES = 32;

export function rateOf(limit: RateLimit | undefined, option: string, owner: string): Rate | undefined {
  if (limit === undefined) return undefined;
  checkOptions(limit, `The ${option} of ${owner}`, ['max', 'per']);
  return {
    max: wholeNumber(limit.max, `The ${option}.max of ${owner}`, 1),
    perMs: positiveMs(limit.per, `The ${option}.per of ${owner}`),
  };
}

/** The earliest time, from `now` on, at which the limit allows a start, and how many starts it allows then. */
export function nextStart(log: RateLog, { max, perMs }: Rate, now: number): { at: number; room: number } {
  let at = Math.max(now, log.at(-1)?.[0] ?? now);
  let used = log.reduce((sum, [, count]) => sum + count, 0);
  for (const [startedAt, count] of log) {
    if (used < max && startedAt + perMs > at) break;
    at = Math.max(at, startedAt + perMs);
    used -= count;
  }
  return { at, room: max - used };
}

/** The log after `count` starts at a time that `nextStart` gave. */
export function withStarts(log: RateLog, { perMs }: Rate, at: number, count: number): RateLog {
  const recent = log.filter(([startedAt]) => startedAt + perMs > at);
  const last = recent.at(-1);
  const slice = (time: number): number => Math.floor((time * EXACT_ENTRIES) / perMs);
  const merges = last && (last[0] === at || (recent.length >= EXACT_ENTRIES && slice(last[0]) === slice(at)));
  return merges ? [...recent.slice(0, -1), [at, last[1] + count]] : [...recent, [at, count]];
}

/** Starts that a worker may make under a job-wide limit, from the time `at` on. With none, it asks again at `at`. */
export interface Reservation {
  readonly at: number;
  readonly count: number;
}

/** Starts are reserved at most this far ahead, since those of a worker that then dies are wasted. */
const RESERVE_AHEAD_MS = 1000;
/** One reservation takes at most this share of a limit, so that workers take turns. */
const RESERVATION_SHARE = 1 / 8;

/** Reserves up to `wanted` starts in a log that all workers share. The new `log` is absent if none were reserved. */
export function reserve(log: RateLog, rate: Rate, wanted: number, now: number): Reservation & { log?: RateLog } {
  const { at, room } = nextStart(log, rate, now);
  if (at > now + RESERVE_AHEAD_MS) return { at: at - RESERVE_AHEAD_MS, count: 0 };
  const count = Math.min(wanted, room, Math.ceil(rate.max * RESERVATION_SHARE));
  return { at, count, log: withStarts(log, rate, at, count) };
}
