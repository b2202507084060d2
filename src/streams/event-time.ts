import { dismissPromise } from '../base/async/when-known.js';
import { checkFunction, checkOptions } from '../base/settings.js';
import { type Duration, positiveMs, toMs } from '../base/time/duration.js';
import { checkTimestampOptions, type TimestampOptions, toEpochMs } from '../base/time/timestamp.js';
import type { RestartOptions } from './restart.js';

/** How a source's records get their event time, and how its watermark advances. */
export interface EventTimeOptions<T> {
  /** A record's time: epoch milliseconds, a `Date` or date text. */
  of: (record: T) => number | bigint | Date | string;
  /** How far a record may lag behind the newest of its split without being late. The default is 0. */
  outOfOrder?: Duration;
  /** The unit of numeric times. The default is `'ms'`. */
  unit?: 'ms' | 's' | 'us' | 'ns';
  /** The time zone of date text that names none. The default is UTC. */
  zone?: string;
  /** The order of day, month and year in ambiguous dates such as 03/04/2025. */
  dateOrder?: 'dmy' | 'mdy' | 'ymd';
  /** A split that has had nothing to read for this long is idle: it no longer holds back the watermark. */
  idleAfter?: Duration;
  /**
   * Once a split has had nothing to read for this long, its watermark moves on with the clock, which closes windows.
   */
  closeQuietAfter?: Duration;
  /** A record dated further ahead of the clock than this becomes a dead letter, and does not move the watermark. */
  maxFuture?: Duration;
  /** A split pauses while its watermark is more than this ahead of the slowest split's, which bounds open state. */
  maxDrift?: Duration;
}

/** Options of `app.source`. */
export interface SourceOptions<T> {
  /** Gives records an event time: their own, or with `'ingestion'` the moment they are read. */
  eventTime?: EventTimeOptions<T> | 'ingestion';
  /** How this source is retried when it fails. It overrides the job's `restart`. */
  restart?: RestartOptions;
}

/** `EventTimeOptions` after validation. */
export interface Timing {
  /** The record's event time in epoch milliseconds. Throws if the record has no readable time. */
  timeOf(record: unknown, now: number): number;
  /** The declared unit of times that are numbers. */
  readonly unit?: TimestampOptions['unit'];
  /** Set for ingestion time, whose watermark follows the clock whether or not records come. */
  readonly byClock?: boolean;
  readonly outOfOrderMs: number;
  readonly idleAfterMs?: number;
  readonly closeQuietAfterMs?: number;
  readonly maxFutureMs?: number;
  readonly maxDriftMs?: number;
}

const OPTIONS = [
  'of',
  'outOfOrder',
  'unit',
  'zone',
  'dateOrder',
  'idleAfter',
  'closeQuietAfter',
  'maxFuture',
  'maxDrift',
];

export function timingOf<T>(options: SourceOptions<T>, source: string): Timing | undefined {
  checkOptions(options, `The source '${source}'`, ['eventTime', 'restart']);
  const { eventTime } = options;
  if (eventTime === undefined) return undefined;
  if (eventTime === 'ingestion') {
    return { timeOf: (_, now) => now, byClock: true, outOfOrderMs: 0 };
  }
  checkOptions(eventTime, `The eventTime of the source '${source}'`, OPTIONS);
  const what = (option: string): string => `The eventTime.${option} of the source '${source}'`;
  const optional = (option: 'idleAfter' | 'closeQuietAfter' | 'maxFuture' | 'maxDrift'): number | undefined =>
    eventTime[option] === undefined ? undefined : positiveMs(eventTime[option], what(option));
  const timestampOptions = { unit: eventTime.unit, zone: eventTime.zone, dateOrder: eventTime.dateOrder };
  checkTimestampOptions(timestampOptions, `the source '${source}'`);
  const of = checkFunction(eventTime.of, what('of'));
  return {
    timeOf(record) {
      const time = of(record as T);
      dismissPromise(time);
      return toEpochMs(time, timestampOptions);
    },
    unit: timestampOptions.unit,
    outOfOrderMs: toMs(eventTime.outOfOrder ?? 0, what('outOfOrder')),
    idleAfterMs: optional('idleAfter'),
    closeQuietAfterMs: optional('closeQuietAfter'),
    maxFutureMs: optional('maxFuture'),
    maxDriftMs: optional('maxDrift'),
  };
}
