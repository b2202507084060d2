import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import type { Callback } from '../../state/fields.js';
import type { TimeKind, Timer } from '../../timers/schedule.js';
import { checkPlainFunction } from '../user-functions.js';
import { checkTime } from './assigners.js';

/**
 * `'fire'` emits the window's result, and `'purge'` empties the window. A trigger that wants neither returns nothing.
 */
export type TriggerAction = 'fire' | 'purge' | 'fire-and-purge';

/** One window, as its trigger sees it. The trigger's state and timers are deleted together with the window. */
export interface TriggerContext<State = unknown> {
  /** The key whose records the window holds. */
  readonly key: string;
  /** The first instant in the window, in epoch milliseconds. */
  readonly start: number;
  /** The first instant after the window. */
  readonly end: number;
  /** The window's own kind of time. A global window is in event time, and ends with bounded input. */
  readonly kind: TimeKind;
  /** Whether the watermark has reached the window's last instant, `end - 1`. */
  readonly ended: boolean;
  /** The current watermark. */
  readonly watermark: number;
  /** The processing time, in epoch milliseconds. */
  readonly now: number;
  /** In `onRecord` and `onMerge`, the record's event time, if it has one. */
  readonly eventTime: number | undefined;
  /** Anything storable that the trigger wants to remember about this window. */
  state: State | undefined;
  /**
   * Schedules `onTimer` for this time, by default in the window's own kind of time. Setting it twice gives one call.
   */
  setTimer(time: number, kind?: TimeKind): void;
  /** Cancels the timer with this time and kind. */
  cancelTimer(time: number, kind?: TimeKind): void;
}

/** A timer of a window that has come due. */
export interface TriggerTimer extends Omit<Timer, 'name'> {
  /** Whether it is for the window's last instant, `end - 1`, in the window's own kind of time. */
  readonly isEnd: boolean;
}

/** Decides when a window fires. */
export interface Trigger<T = unknown, State = unknown> {
  /** Runs after a record has been added to the window. */
  onRecord: Callback<TriggerContext<State>, T, TriggerAction | undefined>;
  /** Runs for the timers that the trigger has set, and just before the window is removed. */
  onTimer?(ctx: TriggerContext<State>, timer: TriggerTimer): TriggerAction | undefined;
  /**
   * Runs before `onRecord` when a session has grown or sessions have merged. Session windows require it. The new window
   * starts with no state and no timers; `states` holds the states of the merged windows, earliest first.
   */
  onMerge?(ctx: TriggerContext<State>, states: State[]): void;
  /** @internal Whether the trigger needs records to have an event time, in windows of the given kind of time. */
  needsEventTime?(kind: TimeKind): boolean;
}

/** How often `triggers.early` fires before the window's end. */
export type EarlyOptions =
  /** At each multiple of this interval. By default it is measured in the window's own time. */
  | { every: Duration; time?: TimeKind; records?: never }
  /** After every so many records. */
  | { records: number; every?: never; time?: never };

/** The default trigger, like Flink's EventTimeTrigger and ProcessingTimeTrigger. Operators recognize it by identity. */
export const ON_TIME: Trigger = Object.freeze<Trigger>({
  onRecord(ctx) {
    if (ctx.ended) return 'fire';
    ctx.setTimer(ctx.end - 1);
    return undefined;
  },
  onTimer: (_, timer) => (timer.isEnd ? 'fire' : undefined),
  onMerge() {},
});

/** The built-in triggers. */
export const triggers = {
  /** The default: fires at the window's end, and again for each record within the allowed lateness. */
  onTime(): Trigger {
    return ON_TIME;
  },

  /** Fires after every `records` records, and never for the window's end. */
  count(records: number): Trigger {
    return afterRecords(wholeNumber(records, 'The argument of triggers.count()', 1));
  },

  /** Fires like the default trigger, and also gives results so far while the window is open. */
  early(options: EarlyOptions): Trigger {
    checkOptions(options, 'triggers.early()', ['every', 'time', 'records']);
    const { every, time, records } = options;
    if (records === undefined ? every === undefined : every !== undefined || time !== undefined) {
      throw new SetupError(`triggers.early() takes either every or records, not ${show(options)}.`);
    }
    if (every !== undefined) {
      const kind = time && checkTime(time, 'triggers.early()');
      return atIntervals(positiveMs(every, 'The every of triggers.early()'), kind);
    }
    const counter = afterRecords(wholeNumber(records, 'The records of triggers.early()', 1));
    const either: Trigger<unknown, number> = {
      ...ON_TIME,
      onRecord: (ctx, record) => ON_TIME.onRecord(ctx, record) ?? counter.onRecord(ctx, record),
      onMerge: counter.onMerge,
    };
    return either;
  },

  /** Empties the window whenever the given trigger fires, so that each result covers only new records. */
  purging<T, State>(trigger: Trigger<T, State> = ON_TIME as Trigger<T, State>): Trigger<T, State> {
    checkTrigger(trigger);
    const purged = (action: TriggerAction | undefined) => (action === 'fire' ? 'fire-and-purge' : action);
    return {
      onRecord: (ctx, record) => purged(trigger.onRecord(ctx, record)),
      onTimer: (ctx, timer) => purged(trigger.onTimer?.(ctx, timer)),
      onMerge: trigger.onMerge?.bind(trigger),
      needsEventTime: trigger.needsEventTime,
    };
  },
};

export function checkTrigger<T, State>(trigger: Trigger<T, State>): Trigger {
  if (!trigger?.onRecord) {
    throw new SetupError(
      `The trigger is ${show(trigger)}, but it must be one such as triggers.count(10), or have an onRecord method.`,
    );
  }
  for (const name of ['onRecord', 'onTimer', 'onMerge'] as const) {
    if (trigger[name] !== undefined) checkPlainFunction(trigger[name], `The ${name} of a trigger`);
  }
  return trigger as Trigger;
}

/** Like Flink's CountTrigger. The state is the number of records since the last firing. */
function afterRecords(records: number): Trigger<unknown, number> {
  return {
    onRecord(ctx) {
      const seen = (ctx.state ?? 0) + 1;
      ctx.state = seen < records ? seen : undefined;
      return seen < records ? undefined : 'fire';
    },
    onMerge(ctx, counts) {
      ctx.state = counts.reduce((total, seen) => total + seen, 0);
    },
  };
}

/**
 * Like Flink's ContinuousEventTimeTrigger and ContinuousProcessingTimeTrigger. The state is the time of the next early
 * firing. Without `chosenKind`, the interval is in the window's own kind of time.
 */
function atIntervals(everyMs: number, chosenKind: TimeKind | undefined): Trigger<unknown, number> {
  const kindOf = (ctx: TriggerContext): TimeKind => chosenKind ?? ctx.kind;
  const fireAfter = (ctx: TriggerContext<number>, time: number): void => {
    ctx.state = Math.min(time + everyMs, kindOf(ctx) === ctx.kind ? ctx.end - 1 : Infinity);
    ctx.setTimer(ctx.state, kindOf(ctx));
  };
  return {
    needsEventTime: (windowKind) => (chosenKind ?? windowKind) === 'event-time',
    onRecord(ctx, record) {
      if (ON_TIME.onRecord(ctx, record)) return 'fire';
      if (ctx.state !== undefined) return undefined;
      const time = kindOf(ctx) === 'event-time' ? (ctx.eventTime ?? ctx.now) : ctx.now;
      // As in Flink, a negative time is rounded towards zero here.
      fireAfter(ctx, time - (time % everyMs));
      return undefined;
    },
    onTimer(ctx, timer) {
      if (timer.isEnd) return 'fire';
      if (timer.time !== ctx.state || timer.kind !== kindOf(ctx)) return undefined;
      if (timer.kind === ctx.kind && ctx.end !== Infinity) {
        fireAfter(ctx, timer.time);
        return 'fire';
      }
      // No window end limits these timers, so they could repeat for ever. The next record sets the next one instead.
      ctx.state = undefined;
      return timer.kind !== ctx.kind && ctx.ended ? undefined : 'fire';
    },
    onMerge(ctx, times) {
      if (times.length === 0) return;
      ctx.state = times.reduce((earliest, time) => Math.min(earliest, time));
      ctx.setTimer(ctx.state, kindOf(ctx));
    },
  };
}
