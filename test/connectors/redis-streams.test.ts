import type { Redis } from 'ioredis';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { SetupError } from '../../src/base/errors.js';
import { redisStreamSink } from '../../src/connectors/redis-streams/sink.js';
import { type RedisStreamEntry, redisStreamSource } from '../../src/connectors/redis-streams/source.js';
import { sinkConformance, sourceConformance } from '../../src/testing/conformance/index.js';
import { startProxy } from '../support/proxy.js';
import { startRedis } from '../support/redis.js';
import { contextOf, range, readerOf, uniqueName, writerOf } from './by-hand.js';

const server = await startRedis();
afterAll(server.stop);
const client = server.client();
const redis = server.url;

const add = (stream: string, numbers: number[]) => Promise.all(numbers.map((n) => client.xadd(stream, '*', 'n', n)));
const numberOf = (entry: RedisStreamEntry): number => Number(entry.fields.n);
const visible = async (stream: string, on: Redis = client): Promise<number[]> =>
  (await on.xrange(stream, '-', '+')).map(([, fields]) => Number(fields[1]));
const records = (first: number, count: number) => range(first, count).map((n) => ({ n }));

describe.concurrent.for([undefined, 'latest'] as const)('conformance of the source (end: %s)', (end) => {
  const checks = sourceConformance<RedisStreamEntry>({
    records: 5000,
    setUp() {
      const streams = [uniqueName(), uniqueName()];
      return {
        add: (numbers) => Promise.all(numbers.map((n) => add(streams[n % 2]!, [n]))),
        source: () => redisStreamSource(streams, { redis, end }),
        numberOf,
      };
    },
  });
  for (const check of checks) test(check.name, check.run);
});

describe('conformance of the sink', () => {
  const checks = sinkConformance<object>({
    guarantee: 'exactly-once',
    unwritable: {},
    setUp() {
      const stream = uniqueName();
      return { sink: () => redisStreamSink(stream, { redis }), record: (n) => ({ n }), visible: () => visible(stream) };
    },
  });
  for (const check of checks) test(check.name, check.run);
});

describe('redisStreamSource', () => {
  test('gives the id, time and fields of an entry, and waits for a stream that does not exist yet', async () => {
    const stream = uniqueName();
    const reader = await readerOf(redisStreamSource(stream, { redis }));
    expect(await reader.read()).toMatchObject({ records: [], caughtUp: true });
    await client.xadd(stream, '1700000000000-7', 'id', '00123', 'city', 'Zürich');
    expect((await reader.drain()).records).toEqual([
      { stream, id: '1700000000000-7', timestamp: 1700000000000, fields: { id: '00123', city: 'Zürich' } },
    ]);
  });

  test.for([
    ['earliest', [1, 2, 3, 4]],
    ['latest', [4]],
    [new Date(2000), [2, 3, 4]],
    [new Date(3500), [4]],
    [{ after: '2000-0' }, [3, 4]],
  ] as const)('starts at %o, also after a crash', async ([start, expected]) => {
    const stream = uniqueName();
    for (const n of [1, 2, 3]) await client.xadd(stream, `${n}000-0`, 'n', n);
    const first = await (await readerOf(redisStreamSource(stream, { redis, start }))).read();
    await client.xadd(stream, '4000-0', 'n', 4);
    const rest = await (await readerOf(redisStreamSource(stream, { redis, start }), first.position)).drain();
    expect([...first.records, ...rest.records].map(numberOf)).toEqual(expected);
  });

  test('starts at a time that the stream has yet to reach', async () => {
    const stream = uniqueName();
    const reader = await readerOf(redisStreamSource(stream, { redis, start: new Date(5000) }));
    await reader.read();
    await client.xadd(stream, '1000-0', 'n', 1);
    await client.xtrim(stream, 'MAXLEN', 0);
    expect((await reader.drain()).records).toEqual([]);
    await client.xadd(stream, '5000-0', 'n', 5);
    expect((await reader.drain()).records.map(numberOf)).toEqual([5]);
  });

  test('reads a stream that was added to the job later from its beginning', async () => {
    const stream = uniqueName();
    await add(stream, [0]);
    const source = redisStreamSource(stream, { redis, start: 'latest' });
    const reader = await source.open(stream, undefined, { ...contextOf(), discovered: true });
    onTestFinished(() => reader.close());
    expect((await reader.read())?.records.map(numberOf)).toEqual([0]);
  });

  test('keeps the end that it first saw', async () => {
    const stream = uniqueName();
    await add(stream, range(0, 1500));
    const source = redisStreamSource(stream, { redis, end: 'latest' });
    const first = await (await readerOf(source)).read();
    await add(stream, [1500]);
    const rest = await (await readerOf(source, first.position)).drain();
    expect([...first.records, ...rest.records].map(numberOf)).toEqual(range(0, 1500));
  });

  test('keeps a batch of large entries near a megabyte', async () => {
    const stream = uniqueName();
    await Promise.all(range(0, 40).map(() => client.xadd(stream, '*', 'text', 'x'.repeat(100_000))));
    const batch = await (await readerOf(redisStreamSource(stream, { redis }))).read();
    expect(batch.records.length).toBeLessThan(15);
    expect(batch.caughtUp).toBe(false);
  });

  test('rejects what it cannot decode, with its place and bytes, and goes on', async () => {
    const stream = uniqueName();
    await client.xadd(stream, '1-0', 'json', Buffer.from([0xff]));
    await client.xadd(stream, '2-0', 'json', '{"n":2}');
    const plain = await (await readerOf(redisStreamSource(stream, { redis }))).read();
    expect(plain.rejected).toMatchObject([{ raw: '["json",{"base64":"/w=="}]', place: `${stream} entry 1-0` }]);
    expect(plain.placeOf?.(0)).toBe(`${stream} entry 2-0`);

    const decode = async ({ fields }: RedisStreamEntry) => JSON.parse(fields.json!);
    const parsed = await (await readerOf(redisStreamSource(stream, { redis, decode }))).read();
    expect(parsed).toMatchObject({ records: [{ n: 2 }], rejected: [{ error: expect.any(SyntaxError) }] });
    const binary = redisStreamSource(stream, { redis, decode: (_, bytes) => bytes.json![0] });
    expect((await (await readerOf(binary)).read()).records).toEqual([0xff, 0x7b]);
  });

  describe('when entries go', () => {
    /** A stream of 3,000 entries, of which `read` have been read. */
    async function partlyRead() {
      const stream = uniqueName();
      await add(stream, range(0, 3000));
      const { records, position } = await (await readerOf(redisStreamSource(stream, { redis }))).read();
      return { stream, position, read: records.length };
    }

    test('is content with trimming up to its position', async () => {
      const { stream, position, read } = await partlyRead();
      await client.xtrim(stream, 'MAXLEN', 3000 - read);
      const reader = await readerOf(redisStreamSource(stream, { redis }), position);
      expect((await reader.drain()).records.map(numberOf)).toEqual(range(read, 3000 - read));
      await client.xtrim(stream, 'MAXLEN', 0);
      await add(stream, [3000]);
      expect((await reader.drain()).records.map(numberOf)).toEqual([3000]);
    });

    test('is content with what was trimmed or deleted before it began', async () => {
      const stream = uniqueName();
      const ids = await add(stream, range(0, 10));
      await client.xtrim(stream, 'MAXLEN', 4);
      await client.xdel(stream, ids[7]!, ids[9]!);
      const reader = await readerOf(redisStreamSource(stream, { redis }));
      expect((await reader.drain()).records.map(numberOf)).toEqual([6, 8]);
      await add(stream, [10]);
      await client.xtrim(stream, 'MAXLEN', 1);
      expect((await reader.drain()).records.map(numberOf)).toEqual([10]);
    });

    test.for([1, 'all'] as const)('stops when %s of the unread entries went, unless told to go on', async (gone) => {
      const { stream, position, read } = await partlyRead();
      const lost = gone === 'all' ? 3000 - read : gone;
      await client.xtrim(stream, 'MAXLEN', 3000 - read - lost);
      const failure = await (await readerOf(redisStreamSource(stream, { redis }), position)).read().catch((e) => e);
      expect(failure).toBeInstanceOf(SetupError);
      expect(failure.message).toMatch(`lost ${lost.toLocaleString('en-US')} unread record`);
      expect(failure.message).toMatch("onDataLoss: 'continue'");

      const reader = await readerOf(redisStreamSource(stream, { redis, onDataLoss: 'continue' }), position);
      expect((await reader.drain()).records.map(numberOf)).toEqual(range(read + lost, 3000 - read - lost));
      await reader.read();
      expect(reader.warnings).toHaveLength(1);
    });

    test('stops when trimming passes it after a start in mid-stream', async () => {
      const stream = uniqueName();
      const ids = await add(stream, range(0, 3000));
      const reader = await readerOf(redisStreamSource(stream, { redis, start: { after: ids[5]! } }));
      await reader.read();
      await client.xtrim(stream, 'MAXLEN', 10);
      await expect(reader.read()).rejects.toThrow('was trimmed, perhaps of unread entries');
    });

    test.for([0, 5, 4000])('stops when the stream is replaced by one of %i entries', async (count) => {
      const { stream, position } = await partlyRead();
      await client.del(stream);
      await Promise.all(range(0, count).map((n) => client.xadd(stream, `9000000000000-${n}`, 'n', n)));
      const stopping = await readerOf(redisStreamSource(stream, { redis }), position);
      await expect(stopping.read()).rejects.toThrow('was deleted, replaced or set back');

      const reader = await readerOf(redisStreamSource(stream, { redis, onDataLoss: 'continue' }), position);
      expect((await reader.drain()).records.map(numberOf)).toEqual(range(0, count));
      await client.xadd(stream, '9000000000001-0', 'n', count);
      expect((await reader.drain()).records.map(numberOf)).toEqual([count]);
      expect(reader.warnings).toHaveLength(1);
    });
  });

  test('names what is wrong with its settings', async () => {
    expect(() => redisStreamSource([], { redis })).toThrow('needs the key of a stream');
    expect(() => redisStreamSource('s', { redis, start: '$' as never })).toThrow(
      "start option of redisStreamSource('s')",
    );
    expect(() => redisStreamSource('s', { redis, start: new Date(Number.NaN) })).toThrow('Invalid Date');
    expect(() => redisStreamSource('s', { redis, group: 'g' } as never)).toThrow("no option 'group'");
    const missing = redisStreamSource('misspelt', { redis, end: 'latest' });
    await expect(missing.splits(contextOf())).rejects.toThrow("found no stream 'misspelt'");
  });
});

describe('redisStreamSink', () => {
  test('writes plain fields, and rejects a record that has none', async () => {
    const stream = uniqueName();
    const writer = await writerOf(redisStreamSink<unknown>(stream, { redis }));
    const record = { id: '00123', é: '😀', n: 1.5, big: 2n ** 70n, no: null, gone: undefined, at: new Date(0) };
    const wide = Object.fromEntries(range(0, 3001).map((n) => [`f${n}`, n]));
    await writer.write('a', [record, 'text', [1], wide, { list: new Set([1]), bytes: new Uint8Array([0, 255]) }]);
    const [first, second] = await client.xrangeBuffer(stream, '-', '+');
    expect(first![1].join(' ')).toBe(
      'id 00123 é 😀 n 1.5 big 1180591620717411303424 no null at 1970-01-01T00:00:00.000Z',
    );
    expect(second![1]).toEqual(['list', '[1]', 'bytes', [0, 255]].map((part) => Buffer.from(part as string)));
    expect(writer.rejected.map(([rejected]) => rejected)).toEqual(['text', [1], wide]);
    expect(writer.rejected[0]![1]).toMatch('give the sink an encode function');
  });

  test('encodes and trims on request', async () => {
    const stream = uniqueName();
    const writer = await writerOf(redisStreamSink(stream, { redis, encode: (n: number) => ({ n }), maxLength: 200 }));
    await writer.write('a', range(0, 2500));
    const kept = await visible(stream);
    expect(kept.slice(-200)).toEqual(range(2300, 200));
    expect(kept.length).toBeLessThanOrEqual(300);
  });

  test('never adds more than 1,000 entries of a large batch in one step, and leaves only its position', async () => {
    const stream = uniqueName();
    const writer = await writerOf(redisStreamSink(stream, { redis }));
    await client.config('RESETSTAT');
    await writer.write('a', records(0, 50_000));
    const scripts = Number(/cmdstat_eval:calls=(\d+)/.exec(await client.info('commandstats'))![1]);
    expect(scripts).toBe(2 * 50);
    expect(await visible(stream)).toEqual(range(0, 50_000));
    expect(await client.keys(`{${stream}}*`)).toEqual([`{${stream}}:keyloom:job:io:0`]);
  });

  test.for([
    ['staging', 'local staged', 5000, false],
    ['the commit of a small batch', 'ARGV[4]', 10, true],
    ['the commit of a large batch', 'ARGV[4]', 5000, true],
    ['publishing', 'LTRIM', 5000, true],
  ] as const)('writes once when the connection drops during %s', async ([, script, count, committed]) => {
    const stream = uniqueName();
    const proxy = await startProxy(server);
    onTestFinished(proxy.stop);
    const writer = await writerOf(redisStreamSink(stream, { redis: proxy.url }));
    void proxy.cutBeforeReply(script);
    await expect(writer.write('a', records(0, count))).rejects.not.toBeInstanceOf(SetupError);

    const next = await writerOf(redisStreamSink(stream, { redis }));
    expect(next.position).toBe(committed ? 'a' : undefined);
    expect(await visible(stream)).toEqual(committed ? range(0, count) : []);
    if (!committed) await next.write('a', records(0, count));
    await next.write('b', records(count, 1));
    expect(await visible(stream)).toEqual(range(0, count + 1));
  });

  test('commits nothing if staged pieces have gone, or if the stream cannot be written', async () => {
    const stream = uniqueName();
    const sink = redisStreamSink(stream, { redis });
    const evict = () => client.del(`{${stream}}:keyloom:job:io:0:staged`);
    await expect((await writerOf(sink)).write('a', records(0, 1500), evict)).rejects.toThrow('lost a part');
    await client.set(stream, 'text');
    await expect((await writerOf(sink)).write('a', records(0, 5))).rejects.toBeInstanceOf(SetupError);
    expect((await writerOf(sink)).position).toBeUndefined();
  });

  test('commits nothing while Redis is full, and goes on afterwards', async () => {
    const small = await startRedis({ args: ['--maxmemory', '3mb'] });
    onTestFinished(small.stop);
    const own = small.client();
    const sink = redisStreamSink('out', { redis: small.url });
    const batch = range(0, 5000).map((n) => ({ n, text: 'x'.repeat(1000) }));
    await expect((await writerOf(sink)).write('a', batch)).rejects.toThrow('OOM');
    const next = await writerOf(sink);
    expect([next.position, await own.xlen('out')]).toEqual([undefined, 0]);
    await own.config('SET', 'maxmemory', '0');
    await next.write('a', batch);
    expect(await visible('out', own)).toEqual(range(0, 5000));
  });
});
