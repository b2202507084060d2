import { types } from 'node:util';
import { show } from '../../base/describe.js';
import { toJsonText } from '../../base/encoding/json-text.js';
import { SetupError } from '../../base/errors.js';
import { checkFunction, checkOptions, wholeNumber } from '../../base/settings.js';
import type { RedisAddress } from '../../storage/redis/address.js';
import type { Sink, SinkBatch } from '../../streams/sink.js';
import { RedisEndpoint, untilAborted } from '../redis-connection.js';
import { type EntryParts, StreamLaneWriter } from './lane-writer.js';

/** Options of `redisStreamSink`. */
export interface RedisStreamSinkOptions<T> {
  /** The address of the Redis that holds the stream. */
  redis: RedisAddress;
  /** Returns the fields of a record's entry. By default they are the record's own properties. */
  encode?: (record: T) => object;
  /** Trims the stream to about this many entries, whether they have been read or not. By default it only grows. */
  maxLength?: number;
}

// Lua's `unpack` cannot pass 8,000 arguments to a command, and each field takes two.
const MAX_FIELDS = 3000;

/**
 * Adds each record to a Redis Stream as a plain entry, exactly once. Text and bytes are stored as they are,
 * a `Date` as ISO text, and other values as JSON.
 */
export function redisStreamSink<T>(stream: string, options: RedisStreamSinkOptions<T>): Sink<T> {
  if (typeof stream !== 'string' || stream === '') {
    throw new SetupError(`redisStreamSink needs the key of a stream, not ${show(stream)}.`);
  }
  const what = `redisStreamSink(${show(stream)})`;
  checkOptions(options, what, ['redis', 'encode', 'maxLength']);
  const endpoint = new RedisEndpoint(options.redis, what);
  const encode = checkFunction(options.encode ?? ((record: T): unknown => record), `The encode option of ${what}`);
  const maxLength =
    options.maxLength === undefined ? '' : wholeNumber(options.maxLength, `The maxLength option of ${what}`, 1);

  async function* entriesOf(batch: SinkBatch<T>): AsyncGenerator<EntryParts[]> {
    for await (const { records } of batch.chunks) {
      const entries: EntryParts[] = [];
      for (const record of records) {
        try {
          entries.push(partsOf(encode(record)));
        } catch (error) {
          batch.reject(record, error);
        }
      }
      yield entries;
    }
  }

  return {
    check: ({ signal }) => endpoint.check(signal, (redis) => redis.xlen(stream)),
    open: (context) =>
      endpoint.open(context.signal, async (redis) => {
        const lane = new StreamLaneWriter(redis, stream, context, maxLength);
        return {
          position: await lane.open(),
          write: (batch) =>
            endpoint.withExplainedErrors(() =>
              untilAborted(redis, context.signal, () => lane.write(entriesOf(batch), batch.position)),
            ),
          close: async () => redis.disconnect(),
        };
      }),
  };
}

function partsOf(fields: unknown): EntryParts {
  const isObject = Object.prototype.toString.call(fields) === '[object Object]';
  const parts: EntryParts = [];
  for (const [name, value] of isObject ? Object.entries(fields as object) : []) {
    if (value !== undefined) parts.push(name, partOf(value));
  }
  if (parts.length === 0 || parts.length > 2 * MAX_FIELDS) {
    throw new Error(
      `A stream entry is an object of 1 to ${MAX_FIELDS} fields, not ${show(fields)}: give the sink an encode function that returns one.`,
    );
  }
  return parts;
}

function partOf(value: unknown): string | Uint8Array {
  if (typeof value === 'string' || types.isUint8Array(value)) return value;
  if (typeof value === 'number' || typeof value === 'bigint') return String(value);
  return types.isDate(value) ? value.toISOString() : toJsonText(value);
}
