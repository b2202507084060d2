import { checkChoice, checkFunction, checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import { COMPRESSIONS, type KafkaCompression } from './client/compression.js';
import {
  CONNECTION_OPTIONS,
  type ConnectionSettings,
  connectionSettings,
  type KafkaConnectionOptions,
} from './connection-options.js';
import { type HeaderPicker, headerPickerOf } from './message-headers.js';
import { checkName, checkTopic } from './names.js';

/** A key or a header's value. Text is written as UTF-8, and a number as its decimal text. */
export type KafkaField = string | number | bigint | Uint8Array | null | undefined;

/** Where a Kafka sink writes, and how. A record for which one of the functions throws becomes a dead letter. */
export interface KafkaSinkOptions<T> extends KafkaConnectionOptions {
  /** The topic of all records, or a function that chooses one for each record. The topic must exist. */
  topic: string | ((record: T) => string);
  /**
   * Returns a record's key, which picks the same partition as in the Java client. Records without a key are spread over
   * all partitions.
   */
  key?: (record: T) => KafkaField | Promise<KafkaField>;
  /** Returns the value to write, or a promise of it. The default is the record itself. `null` writes a tombstone. */
  value?: (record: T) => unknown;
  /** How values are written. The default is `'json'`. */
  format?: 'json' | 'text' | 'bytes';
  /** Returns a record's headers. A list repeats a header, and `undefined` leaves it out. */
  headers?: (record: T) => Record<string, KafkaField | KafkaField[]> | undefined;
  /**
   * Writes a record's message headers as Kafka headers: all with `true`, or those listed. The default is none. A name
   * that `headers` returns, or that is the `idHeader`, is not written a second time.
   */
  messageHeaders?: boolean | readonly string[];
  /**
   * The name of a header to add, with an id that stays the same if the record is written again. Consumers can
   * deduplicate by it.
   */
  idHeader?: string;
  /** The timestamp of each Kafka record. The default is `'write-time'`, since Kafka counts retention from this time. */
  timestamp?: 'write-time' | 'event-time' | ((record: T) => number | Date | string);
  /** The default is `'none'`. */
  compression?: KafkaCompression;
  /**
   * `'exactly-once'` (the default) writes a transaction after each checkpoint. `'at-least-once'` writes after each
   * commit, without transactions, and may repeat records after a failure.
   */
  guarantee?: 'exactly-once' | 'at-least-once';
  /** The prefix of the sink's transactional ids and consumer groups, for ACLs. The default is `keyloom`. */
  transactionPrefix?: string;
  /** How long one checkpoint's output may take to write. The default is 2 minutes. */
  transactionTimeout?: Duration;
}

export interface SinkSettings<T>
  extends Pick<KafkaSinkOptions<T>, 'topic' | 'key' | 'value' | 'headers' | 'idHeader'>,
    Required<Pick<KafkaSinkOptions<T>, 'format' | 'timestamp' | 'compression'>> {
  connection: ConnectionSettings;
  pickHeaders: HeaderPicker | undefined;
  transactions: { prefix: string; timeoutMs: number } | undefined;
}

const RECORD_OPTIONS = ['topic', 'key', 'value', 'format', 'headers', 'messageHeaders', 'idHeader', 'timestamp'];
const DELIVERY_OPTIONS = ['compression', 'guarantee', 'transactionPrefix', 'transactionTimeout'];
const named = (option: string): string => `kafkaSink's ${option}`;

export function sinkSettings<T>(options: KafkaSinkOptions<T>): SinkSettings<T> {
  checkOptions(options, 'kafkaSink', [...CONNECTION_OPTIONS, ...RECORD_OPTIONS, ...DELIVERY_OPTIONS]);
  const { topic, key, value, headers, idHeader, timestamp = 'write-time' } = options;
  if (typeof topic !== 'function') checkTopic(topic, named('topic'));
  for (const [name, given] of Object.entries({ key, value, headers })) {
    if (given !== undefined) checkFunction(given, named(name));
  }
  if (idHeader !== undefined) checkName(idHeader, named('idHeader'));
  if (typeof timestamp !== 'function') {
    checkChoice(timestamp, named('timestamp'), ['write-time', 'event-time'], ' or a function');
  }
  const guarantee = checkChoice(options.guarantee ?? 'exactly-once', named('guarantee'), [
    'exactly-once',
    'at-least-once',
  ]);
  const timeoutMs = positiveMs(options.transactionTimeout ?? '2m', named('transactionTimeout'));
  const transactions = {
    prefix: checkName(options.transactionPrefix ?? 'keyloom', named('transactionPrefix')),
    timeoutMs: wholeNumber(timeoutMs, named('transactionTimeout in ms'), 1, 2 ** 31 - 1),
  };
  return {
    ...{ topic, key, value, headers, idHeader, timestamp },
    connection: connectionSettings(options, 'kafkaSink'),
    pickHeaders: headerPickerOf(options.messageHeaders, named('messageHeaders')),
    format: checkChoice(options.format ?? 'json', named('format'), ['json', 'text', 'bytes']),
    compression: checkChoice(options.compression ?? 'none', named('compression'), COMPRESSIONS),
    transactions: guarantee === 'exactly-once' ? transactions : undefined,
  };
}
