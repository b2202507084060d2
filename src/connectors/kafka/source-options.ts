import { types } from 'node:util';
import { messageOf, show } from '../../base/describe.js';
import { type BigIntegers, checkBigIntegers } from '../../base/encoding/big-integers.js';
import { SetupError } from '../../base/errors.js';
import { checkChoice, checkFunction, checkOptions } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import { toEpochMs } from '../../base/time/timestamp.js';
import type { RawKafkaRecord } from './client/record-cursor.js';
import {
  CONNECTION_OPTIONS,
  type ConnectionSettings,
  connectionSettings,
  type KafkaConnectionOptions,
} from './connection-options.js';
import { type HeaderPicker, headerPickerOf } from './message-headers.js';
import { checkName, checkTopic } from './names.js';

/** A record as a Kafka source hands it to the job. */
export interface KafkaRecord<Value = unknown, Key = string> {
  /** The topic that it was read from. */
  topic: string;
  /** The partition that it was read from. */
  partition: number;
  /** Its offset in that partition. */
  offset: number;
  /** The record's timestamp in epoch milliseconds, as the producer or the broker set it. */
  timestamp: number;
  /** UTF-8 text, or the result of `decodeKey`. `null` for a record without a key. */
  key: Key | null;
  /** `null` for a tombstone. */
  value: Value | null;
  /** Header values as text, or as bytes if they are not UTF-8. A repeated name has its last value. */
  headers: Record<string, string | Buffer | null>;
}

export type { RawKafkaRecord };

/**
 * Decodes a key or a value. It is not called for `null`. If it throws, the record becomes a dead letter, unless the
 * error is a network error or has `retriable: true`: then the record is retried.
 */
export type KafkaDecoder<T> = (bytes: Buffer, record: RawKafkaRecord) => T | Promise<T>;

/** What a Kafka source reads, and how. */
export interface KafkaSourceOptions<Value = unknown, Key = string> extends KafkaConnectionOptions {
  /** A topic, a pattern, or a list of either. Named topics must exist. */
  topics: string | RegExp | readonly (string | RegExp)[];
  /**
   * Where a new job begins: `'earliest'` (the default), `'latest'`, the `group`'s `'committed'` offsets, or a time
   * as a Date, epoch milliseconds or date text. A job that has state goes on from its own offsets.
   */
  start?: 'earliest' | 'latest' | 'committed' | Date | number | (string & {});
  /**
   * Makes the source bounded. It ends with the records that existed when the job began (`'latest'`), or before a time.
   */
  end?: 'latest' | Date | number | (string & {});
  /** The consumer group that offsets are committed to after each checkpoint. The default is `keyloom.<job>.<id>`. */
  group?: string;
  /** How values are encoded. The default is `'json'`. */
  format?: 'json' | 'text' | 'bytes';
  /**
   * Keeps every digit of whole JSON numbers beyond 2⁵³, such as 64-bit ids. Without it they are rounded, with a
   * warning.
   */
  bigIntegers?: BigIntegers;
  /** Decodes values in any other format, such as Avro. Give either this or `format`. */
  decode?: KafkaDecoder<Value>;
  /** Decodes keys that are not UTF-8 text. */
  decodeKey?: KafkaDecoder<Key>;
  /**
   * Makes a record's Kafka headers its message headers: all with `true`, or those listed. The default is none. One that
   * is not text or does not fit the limits is left out.
   */
  messageHeaders?: boolean | readonly string[];
  /** What to do when records are gone before the job has read them. The default is `'stop'`. */
  onDataLoss?: 'stop' | 'continue';
  /** How often an unbounded source looks for new topics and partitions. The default is 10 s. */
  discoverEvery?: Duration;
}

export interface SourceSettings {
  connection: ConnectionSettings;
  topics: string[];
  patterns: RegExp[];
  start: 'earliest' | 'latest' | 'committed' | number;
  end: 'latest' | number | undefined;
  group: string | undefined;
  format: 'json' | 'text' | 'bytes';
  bigIntegers: BigIntegers | undefined;
  decode: KafkaDecoder<unknown> | undefined;
  decodeKey: KafkaDecoder<unknown> | undefined;
  pickHeaders: HeaderPicker | undefined;
  onDataLoss: 'stop' | 'continue';
  discoverEveryMs: number;
}

const OPTIONS = [
  'topics',
  'start',
  'end',
  'group',
  'format',
  'bigIntegers',
  'decode',
  'decodeKey',
  'messageHeaders',
  'onDataLoss',
  'discoverEvery',
];
const named = (option: string): string => `kafkaSource's ${option}`;

export function sourceSettings(options: KafkaSourceOptions<unknown, unknown>): SourceSettings {
  checkOptions(options, 'kafkaSource', [...CONNECTION_OPTIONS, ...OPTIONS]);
  const { decode, decodeKey, group } = options;
  const wanted = [options.topics ?? []].flat();
  if (wanted.length === 0) throw new SetupError(`${named('topics')} must name at least one topic or pattern.`);
  if (decode && options.format) throw new SetupError('kafkaSource takes either a format or a decode function.');
  if (options.bigIntegers && (decode || (options.format ?? 'json') !== 'json')) {
    throw new SetupError(
      `${named('bigIntegers')} applies to the format 'json'. A decode function can use parseJson().`,
    );
  }
  const start = pointOf(options.start ?? 'earliest', named('start'), ['earliest', 'latest', 'committed']);
  const end = options.end === undefined ? undefined : pointOf(options.end, named('end'), ['latest']);
  if (typeof start === 'number' && typeof end === 'number' && end < start) {
    throw new SetupError(`${named('end')} is before its start.`);
  }
  const names = wanted.filter((each) => !types.isRegExp(each)) as string[];
  return {
    connection: connectionSettings(options, 'kafkaSource'),
    topics: names.map((topic) => checkTopic(topic, named('topics'))),
    patterns: wanted.filter((each) => types.isRegExp(each)),
    start,
    end,
    group: group === undefined ? undefined : checkName(group, named('group')),
    format: checkChoice(options.format ?? 'json', named('format'), ['json', 'text', 'bytes']),
    bigIntegers: checkBigIntegers(options.bigIntegers, named('bigIntegers')),
    decode: decode === undefined ? undefined : checkFunction(decode, named('decode')),
    decodeKey: decodeKey === undefined ? undefined : checkFunction(decodeKey, named('decodeKey')),
    pickHeaders: headerPickerOf(options.messageHeaders, named('messageHeaders')),
    onDataLoss: checkChoice(options.onDataLoss ?? 'stop', named('onDataLoss'), ['stop', 'continue']),
    discoverEveryMs: positiveMs(options.discoverEvery ?? '10s', named('discoverEvery')),
  };
}

function pointOf<const Word>(value: unknown, what: string, words: readonly Word[]): Word | number {
  if (words.includes(value as Word)) return value as Word;
  try {
    return toEpochMs(value);
  } catch (error) {
    throw new SetupError(`${what} must be ${words.map(show).join(', ')} or a time: ${messageOf(error)}`);
  }
}
