import { dismissPromise } from '../../base/async/when-known.js';
import { show } from '../../base/describe.js';
import { SetupError, TerminalError } from '../../base/errors.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import { checkPlainFunction } from '../user-functions.js';
import type { WindowInfo } from './result.js';

/** A record in a window, as an evictor sees it. */
export interface WindowEntry<T> {
  /** The record itself. */
  readonly record: T;
  /** The record's event time or, if it has none, the time when it arrived, in epoch milliseconds. */
  readonly time: number;
}

/**
 * Removes records from a window permanently, each time it fires. Each method gets the entries in order of arrival, and
 * returns the ones to keep.
 */
export interface Evictor<T = unknown> {
  /** Runs before the result is computed. */
  before?: (entries: WindowEntry<T>[], window: WindowInfo) => WindowEntry<T>[];
  /** Runs after the result is computed. */
  after?: (entries: WindowEntry<T>[], window: WindowInfo) => WindowEntry<T>[];
}

/**
 * An evictor of `T`, or of any wider type. It returns some of the entries that it is given, so they keep their type.
 */
export type EvictorFor<T> =
  Evictor<T> | { [When in keyof Evictor]: (entries: WindowEntry<T>[], window: WindowInfo) => WindowEntry<unknown>[] };

/** Options of the built-in evictors. */
export interface EvictorOptions {
  /** Evicts after the result is computed, not before. */
  after?: boolean;
}

/** The built-in evictors. A window with an evictor stores its records, even for `aggregate` and `reduce`. */
export const evictors = {
  /** Keeps the last `size` records. */
  count<T>(size: number, options: EvictorOptions = {}): Evictor<T> {
    wholeNumber(size, 'The size of evictors.count()', 1);
    return evictor(options, 'evictors.count()', (entries) => entries.slice(-size));
  },

  /** Keeps the records that are less than `span` older than the window's newest. */
  time<T>(span: Duration, options: EvictorOptions = {}): Evictor<T> {
    const spanMs = positiveMs(span, 'The span of evictors.time()');
    return evictor(options, 'evictors.time()', (entries) => {
      const newest = entries.reduce((latest, { time }) => Math.max(latest, time), -Infinity);
      return entries.filter(({ time }) => time > newest - spanMs);
    });
  },

  /** Removes the records whose `distance` from the last to arrive is `threshold` or more. */
  delta<T>(threshold: number, distance: (record: T, last: T) => number, options: EvictorOptions = {}): Evictor<T> {
    if (!Number.isFinite(threshold)) {
      throw new SetupError(`The threshold of evictors.delta() is ${show(threshold)}, but it must be a finite number.`);
    }
    checkPlainFunction(distance, 'The distance of evictors.delta()');
    return evictor(options, 'evictors.delta()', (entries) =>
      entries.filter(({ record }) => {
        const apart = distance(record, entries.at(-1)!.record);
        if (!dismissPromise(apart)) return !(apart >= threshold);
        throw new TerminalError('The distance of evictors.delta() returned a promise, but it must be synchronous.');
      }),
    );
  },
};

export function checkEvictor<T>(candidate: EvictorFor<T>): Evictor {
  if (!candidate?.before && !candidate?.after) {
    throw new SetupError(
      `The evictor is ${show(candidate)}, but it must be one such as evictors.count(10), or have a before or after method.`,
    );
  }
  for (const name of ['before', 'after'] as const) {
    if (candidate[name] !== undefined) checkPlainFunction(candidate[name], `The ${name} of an evictor`);
  }
  return candidate as Evictor;
}

function evictor<T>(options: EvictorOptions, owner: string, keep: Evictor<T>['before']): Evictor<T> {
  checkOptions(options, owner, ['after']);
  return options.after ? { after: keep } : { before: keep };
}
