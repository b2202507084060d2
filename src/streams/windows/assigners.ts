import { messageOf, show } from '../../base/describe.js';
import { SetupError, TerminalError } from '../../base/errors.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs, signedMs } from '../../base/time/duration.js';
import { checkZone } from '../../base/time/zone.js';
import type { TimeKind } from '../../timers/schedule.js';
import { DayGrid, EvenGrid, type Grid } from './grid.js';

/** A record is added to each of its windows, so a slide that gives more windows than this is taken for a mistake. */
const MAX_WINDOWS_PER_RECORD = 100_000;

/** Options of `tumbling`, `sliding` and `calendarDays`. */
export interface WindowOptions {
  /** Shifts all windows. Without it they are aligned to the epoch, or for calendar days to midnight. */
  offset?: Duration;
  /** Which time assigns a record to windows: its event time (the default), or the time when it is processed. */
  time?: TimeKind;
}

/**
 * The internal description of an assigner. Count and global windows have no `time`: each key has one endless window.
 */
export type AssignerSpec<T> =
  | { readonly kind: 'grid'; readonly time: TimeKind; readonly grid: Grid }
  | { readonly kind: 'session'; readonly time: TimeKind; gapMs(record: T): number }
  | { readonly kind: 'count'; readonly time?: undefined; readonly size: number; readonly slide: number }
  | { readonly kind: 'global'; readonly time?: undefined };

/** Says which windows a record belongs to. Give it to `window()` or `windowJoin()`. */
export interface WindowAssigner<T = unknown> {
  /** The kind of window. */
  readonly kind: 'tumbling' | 'sliding' | 'session' | 'calendar' | 'count' | 'global';
  /** Carries the type; absent at run time. */
  readonly accepts?: (record: T) => void;
  /** @internal */
  readonly spec: AssignerSpec<T>;
}

/** Windows of one size that follow each other without gap or overlap. */
export function tumbling(size: Duration, options: WindowOptions = {}): WindowAssigner {
  const sizeMs = positiveMs(size, 'The size of tumbling()');
  const { time, offsetMs } = gridOptions(options, 'tumbling()');
  return { kind: 'tumbling', spec: { kind: 'grid', time, grid: new EvenGrid(sizeMs, sizeMs, offsetMs) } };
}

/** Windows of one size, of which a new one starts every `slide`. A record belongs to each window that covers it. */
export function sliding(size: Duration, slide: Duration, options: WindowOptions = {}): WindowAssigner {
  const sizeMs = positiveMs(size, 'The size of sliding()');
  const slideMs = positiveMs(slide, 'The slide of sliding()');
  if (sizeMs / slideMs > MAX_WINDOWS_PER_RECORD) {
    throw new SetupError(
      `sliding(${show(size)}, ${show(slide)}) would put each record in ${Math.ceil(sizeMs / slideMs)} windows, over the limit of ${MAX_WINDOWS_PER_RECORD}: use a longer slide.`,
    );
  }
  const { time, offsetMs } = gridOptions(options, 'sliding()');
  return { kind: 'sliding', spec: { kind: 'grid', time, grid: new EvenGrid(sizeMs, slideMs, offsetMs) } };
}

/**
 * One window per day in a time zone such as `'Europe/Berlin'`. A day on which the clocks change is shorter or longer.
 */
export function calendarDays(zone: string, options: WindowOptions = {}): WindowAssigner {
  checkZone(zone, 'The zone of calendarDays()');
  const { time, offsetMs } = gridOptions(options, 'calendarDays()');
  return { kind: 'calendar', spec: { kind: 'grid', time, grid: new DayGrid(zone, offsetMs) } };
}

/** Windows that end when a key has had no record for longer than `gap`, which may depend on the record. */
export function session<T = unknown>(
  gap: Duration | ((record: T) => Duration),
  options: Pick<WindowOptions, 'time'> = {},
): WindowAssigner<T> {
  checkOptions(options, 'session()', ['time']);
  const time = checkTime(options.time ?? 'event-time', 'session()');
  if (typeof gap === 'function') {
    return { kind: 'session', spec: { kind: 'session', time, gapMs: (record) => recordGapMs(gap(record)) } };
  }
  const gapMs = positiveMs(gap, 'The gap of session()');
  return { kind: 'session', spec: { kind: 'session', time, gapMs: () => gapMs } };
}

/** Fires after every `slide` records of a key, with its last `size` records. By default the windows do not overlap. */
export function countWindow(size: number, slide: number = size): WindowAssigner {
  wholeNumber(size, 'The size of countWindow()', 1);
  wholeNumber(slide, 'The slide of countWindow()', 1);
  return { kind: 'count', spec: { kind: 'count', size, slide } };
}

/** One window per key for all its records. Without a trigger it fires only at the end of bounded input. */
export function globalWindow(): WindowAssigner {
  return { kind: 'global', spec: { kind: 'global' } };
}

export function assignerSpecOf<T>(assigner: WindowAssigner<T>, method: string): AssignerSpec<T> {
  if (typeof assigner?.spec?.kind === 'string') return assigner.spec;
  throw new SetupError(`${method} takes windows such as tumbling('1m') or session('30m'), not ${show(assigner)}.`);
}

export function checkTime(time: TimeKind, owner: string): TimeKind {
  if (time === 'event-time' || time === 'processing-time') return time;
  throw new SetupError(`The time of ${owner} is ${show(time)}, but it must be 'event-time' or 'processing-time'.`);
}

function gridOptions(options: WindowOptions, owner: string): { time: TimeKind; offsetMs: number } {
  checkOptions(options, owner, ['offset', 'time']);
  return {
    time: checkTime(options.time ?? 'event-time', owner),
    offsetMs: signedMs(options.offset ?? 0, `The offset of ${owner}`),
  };
}

function recordGapMs(gap: Duration): number {
  try {
    return positiveMs(gap, "The record's session gap");
  } catch (error) {
    throw new TerminalError(messageOf(error), { code: 'invalid-gap' });
  }
}
