import { types } from 'node:util';
import { messageOf, show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import { checkOptions } from '../base/settings.js';
import { type CheckedDuration, type Duration, positiveMs, signedMs } from '../base/time/duration.js';
import { firstFiring } from './cron.js';
import type { StoredTimer } from './timer-set.js';

/** When a timer fires. Times are epoch milliseconds or Dates. */
export type Schedule<After = Duration, Every = Duration> =
  /** Once, this long from now; with `every`, again at that interval. */
  | { after: After; every?: Every; at?: never; eventTime?: never; cron?: never; zone?: never }
  /** Once, at this time on the clock; with `every`, again at that interval. */
  | { at: number | Date; every?: Every; after?: never; eventTime?: never; cron?: never; zone?: never }
  /** At this interval until cancelled. After downtime it fires once for all that it has missed. */
  | { every: Every; after?: never; at?: never; eventTime?: never; cron?: never; zone?: never }
  /**
   * Whenever the clocks in `zone` match a cron pattern such as `'0 3 * * *'`, until cancelled. The zone is a name such
   * as `'Europe/Berlin'` or an offset, and UTC by default. After downtime it fires once for all that it has missed.
   */
  | { cron: string; zone?: string; after?: never; at?: never; every?: never; eventTime?: never }
  /** Once, when the watermark reaches this event time. `Infinity` means the end of bounded input. */
  | { eventTime: number | Date; after?: never; at?: never; every?: never; cron?: never; zone?: never };

/** A key's durable timers. Changes commit together with the handler's state. */
export interface Timers {
  /** Sets a timer, replacing any of the same name. */
  set<After extends Duration, Every extends Duration>(
    name: string,
    schedule: Schedule<CheckedDuration<After>, CheckedDuration<Every>>,
  ): void;
  /** Removes the timer of this name, if there is one. */
  cancel(name: string): void;
}

/** Event time is the records' own, and moves with the watermark. Processing time is the clock's. */
export type TimeKind = 'event-time' | 'processing-time';

/** A timer that has come due. */
export interface Timer {
  /** The name given to `ctx.timers.set`. */
  readonly name: string;
  /** When it was due, in epoch milliseconds. */
  readonly time: number;
  /** Whether the watermark or the clock has made it due. */
  readonly kind: TimeKind;
}

export function toStoredTimer(name: string, schedule: Schedule, now: number, cause: number): StoredTimer {
  try {
    if (typeof name !== 'string' || !name.isWellFormed()) throw new Error('Its name must be text.');
    checkOptions(schedule, 'Its schedule', ['after', 'at', 'every', 'cron', 'zone', 'eventTime']);
    const { after, at, every, cron, zone, eventTime } = schedule;
    const starts = Number(after !== undefined) + Number(at !== undefined) + Number(eventTime !== undefined);
    if (cron !== undefined) {
      if (starts > 0 || every !== undefined) throw new Error(`A cron takes only a zone, not ${show(schedule)}.`);
      const stored: [pattern: string, zone: string] = [cron, zone === undefined ? 'UTC' : zone];
      return [firstFiring(...stored, now), false, 0, cause, undefined, stored];
    }
    if (starts > 1 || (every === undefined ? starts === 0 : eventTime !== undefined)) {
      throw new Error(`Give one of after, at, every, cron or eventTime, not ${show(schedule)}.`);
    }
    if (zone !== undefined) throw new Error(`Only a cron takes a zone, not ${show(schedule)}.`);
    if (eventTime !== undefined) return [eventTime === Infinity ? Infinity : instant(eventTime), true, 0, cause];
    const everyMs = every === undefined ? 0 : positiveMs(every, 'Its every');
    if (at !== undefined) return [instant(at), false, everyMs, cause];
    return [now + (after === undefined ? everyMs : signedMs(after, 'Its after')), false, everyMs, cause];
  } catch (error) {
    throw new TerminalError(`The timer ${show(name)} cannot be set. ${messageOf(error)}`, { code: 'invalid-timer' });
  }
}

function instant(time: number | Date): number {
  const ms = types.isDate(time) ? time.getTime() : time;
  if (!Number.isFinite(ms)) throw new Error(`${show(time)} is not a time: give epoch milliseconds or a Date.`);
  return Math.ceil(ms) + 0;
}
