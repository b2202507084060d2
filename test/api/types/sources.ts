// Only compiled, never run.
import { fileSource, type Job, type RedisStreamEntry, redisStreamSource, type Stream } from 'keyloom';
import { expectTypeOf } from 'vitest';

declare const app: Job;
declare function recordOf<T>(stream: Stream<T>): T;

const reader = { read: async () => ({ records: [{ n: 1 }], position: 1 }), async close() {} };
const own = { bounded: true, splits: async () => ['all'], open: async () => reader };
expectTypeOf(recordOf(app.source('in', own))).toEqualTypeOf<{ n: number }>();

class OwnSource {
  bounded = true;
  async splits() {
    return ['all'];
  }
  async open(_split: string, _position: number | undefined) {
    return reader;
  }
}
expectTypeOf(recordOf(app.source('in', new OwnSource()))).toEqualTypeOf<{ n: number }>();

const json = fileSource('in.jsonl');
expectTypeOf(recordOf(app.source('in', json))).toBeUnknown();
expectTypeOf(recordOf(app.source('in', fileSource('in.jsonl')))).toBeUnknown();

const lines = fileSource('in.log', { format: 'text' });
expectTypeOf(recordOf(app.source('in', lines))).toBeString();
const parsed = fileSource('in.log', { format: 'text', parse: (line) => line.length });
expectTypeOf(recordOf(app.source('in', parsed))).toBeNumber();

const entries = redisStreamSource('in', { redis: '' });
expectTypeOf(recordOf(app.source('in', entries))).toEqualTypeOf<RedisStreamEntry>();
const decoded = redisStreamSource('in', { redis: '', decode: async (entry) => entry.timestamp });
expectTypeOf(recordOf(app.source('in', decoded))).toBeNumber();
