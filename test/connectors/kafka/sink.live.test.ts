import { randomBytes } from 'node:crypto';
import { type KafkaSinkOptions, kafkaSink } from 'keyloom/kafka';
import { describe, expect, test, vi } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { Cluster } from '../../../src/connectors/kafka/client/cluster.js';
import { Producer } from '../../../src/connectors/kafka/client/producer.js';
import { connectionSettings } from '../../../src/connectors/kafka/connection-options.js';
import { PositionStore } from '../../../src/connectors/kafka/position-store.js';
import { sinkConformance } from '../../../src/testing/conformance/index.js';
import { until } from '../../support/until.js';
import { useKafka } from './support/brokers.js';
import { contextOf, failureOf, openWriter, range, type TestContext, write } from './support/drive.js';
import { kcatValues } from './support/kcat.js';

const kafka = useKafka({
  proxied: true,
  config: { 'offsets.retention.minutes': 1, 'offsets.retention.check.interval.ms': 500 },
});

type Options<T> = Omit<KafkaSinkOptions<T>, 'brokers'> & { brokers?: string };
const sink = <T>(options: Options<T>) => kafkaSink<T>({ brokers: kafka.brokers, ...options });
const groupOf = ({ job }: TestContext): string => `keyloom:${job}:io:one:0`;
const valuesIn = async (topic: string, count: number) =>
  (await kafka.java.readAtLeast(topic, count)).map(({ value }) => JSON.parse(value!));

describe.for(['exactly-once', 'at-least-once'] as const)('conformance of %s', (guarantee) => {
  const checks = sinkConformance<{ n: unknown }>({
    guarantee,
    unwritable: { n: () => {} },
    async setUp() {
      const topic = await kafka.java.topic();
      return {
        sink: () => sink({ topic, guarantee }),
        record: (n) => ({ n }),
        visible: async () => (await kafka.java.read(topic)).map(({ value }) => JSON.parse(value!).n),
      };
    },
  });
  for (const check of checks) test(check.name, check.run);
});

describe('records', () => {
  test('each record has its own topic, key, headers and time', async () => {
    const topics = [await kafka.java.topic(), await kafka.java.topic()];
    const writer = await openWriter(
      sink<number>({
        topic: (n) => topics[n % 2]!,
        key: async (n) => ['é', 12n, null][n],
        value: (n) => (n === 1 ? null : { n, big: 2n ** 64n }),
        headers: (n) => (n === 0 ? { twice: ['a', 2], none: null, skipped: undefined, bytes: Uint8Array.of(65) } : {}),
        idHeader: 'id',
        timestamp: (n) => [1_700_000_000_000, new Date(5), 0][n]!,
      }),
    );
    await write(writer, [[0, 1], [2]]);
    const big = '"big":"18446744073709551616"';
    const headers = Object.entries({ twice: '2', none: null, bytes: 'A', id: 'id-0-0' });
    expect(await kafka.java.readAtLeast(topics[0]!, 2)).toMatchObject([
      { key: 'é', value: `{"n":0,${big}}`, timestamp: 1_700_000_000_000, headers: [['twice', 'a'], ...headers] },
      { key: null, value: `{"n":2,${big}}`, timestamp: 0, headers: [['id', 'id-1-0']] },
    ]);
    expect(await kafka.java.readAtLeast(topics[1]!, 1)).toMatchObject([{ key: '12', value: null, timestamp: 5 }]);
  });

  test('values are text or bytes on request, dated by the time of writing or of the event', async () => {
    const topic = await kafka.java.topic();
    const before = Date.now();
    await write(await openWriter(sink<string>({ topic, format: 'text' })), [['é']], { time: 7 });
    const bytes = sink<number>({
      topic,
      format: 'bytes',
      value: async (n) => Uint8Array.of(n),
      timestamp: 'event-time',
    });
    await write(await openWriter(bytes), [[255]], { time: 7 });
    const seen = await kafka.java.readAtLeast(topic, 2, 'hex');
    expect(seen).toMatchObject([{ value: 'c3a9' }, { value: 'ff', timestamp: 7 }]);
    expect(seen[0]!.timestamp).toBeGreaterThanOrEqual(before);
  });

  test.for([
    ['thingäöüÄÖÜ', 10, 2],
    ['100:48069', 12, 9],
  ] as const)(
    'the key %s over %i partitions goes to %i, and others where Java sends them',
    async ([key, count, expected]) => {
      const [ours, theirs] = [await kafka.java.topic(count), await kafka.java.topic(count)];
      const keys = [Buffer.from(key), ...range(500).map((n) => randomBytes(n % 23))];
      const byJava = await kafka.java.send(
        theirs,
        keys.map((each) => ({ key: each, value: '' })),
      );
      await write(await openWriter(sink<number>({ topic: ours, key: (n) => (n === 0 ? key : keys[n]) })), [range(501)]);
      const seen = (await kafka.java.readAtLeast(ours, 501)).sort((a, b) => Number(a.value) - Number(b.value));
      expect(seen[0]!.partition).toBe(expected);
      expect(seen.map(({ partition }) => partition)).toEqual(byJava);
    },
  );

  test('records without a key are spread over the partitions', async () => {
    const topic = await kafka.java.topic(4);
    await write(await openWriter(sink<number>({ topic })), [range(5000)]);
    expect(new Set((await kafka.java.readAtLeast(topic, 5000)).map(({ partition }) => partition)).size).toBe(4);
  });

  test.for(['gzip', 'snappy', 'lz4', 'zstd'] as const)('Java and librdkafka read its %s', async (compression) => {
    const topic = await kafka.java.topic();
    const texts = range(6000).map((n) => `${randomBytes(n % 50).toString('hex')} ${'keyloom '.repeat(n % 90)}`);
    texts.push('x'.repeat(6_000_000), randomBytes(300_000).toString('base64'));
    expect(await write(await openWriter(sink<string>({ topic, compression, format: 'text' })), [texts])).toEqual([]);
    expect((await kafka.java.readAtLeast(topic, texts.length)).map(({ value }) => value)).toEqual(texts);
    expect(await kcatValues(kafka.brokers, topic)).toEqual(texts);
    expect(await kafka.nodes[0]!.storedCodecs(topic)).toEqual([compression]);
  });

  test('what the broker can never take is rejected, and the rest of the batch is written in order', async () => {
    const topic = await kafka.java.topic(1, { 'max.message.bytes': 2000, 'cleanup.policy': 'compact' });
    const picky = sink<number>({
      topic: (n) => (n === 40 ? 'not a name' : topic),
      key: (n) => (n === 10 ? null : n === 50 ? ({} as never) : n),
      value: (n) => (n === 20 ? 'x'.repeat(3000) : n === 60 ? undefined : n),
      timestamp: (n) => (n === 30 ? '2999-01-01' : Date.now()),
    });
    const rejected = await write(await openWriter(picky), [range(1000)]);
    expect(Object.fromEntries(rejected.map(({ record, message }) => [record, message]))).toEqual({
      10: expect.stringMatching(/INVALID_RECORD/),
      20: expect.stringMatching(/MESSAGE_TOO_LARGE/),
      30: expect.stringMatching(/INVALID_TIMESTAMP/),
      40: expect.stringMatching(/not a Kafka topic name/),
      50: expect.stringMatching(/The key is \{\}/),
      60: expect.stringMatching(/null to write a tombstone/),
    });
    expect(await valuesIn(topic, 994)).toEqual(range(1000).filter((n) => n < 10 || n > 60 || n % 10 !== 0));
  });
});

describe('faults', () => {
  const proxied = (topic: string, options = {}) =>
    sink<number>({ topic, brokers: kafka.nodes[0]!.address('PROXIED'), ...options });
  // A request begins with its length, key and version.
  const requestOf = (key: number, version: number) =>
    new RegExp(`^.{4}${String.fromCharCode(0, key, 0, version)}`, 's');
  const PRODUCE = requestOf(0, 7);
  const END_TRANSACTION = requestOf(26, 1);

  test.for(['exactly-once', 'at-least-once'])('a lost acknowledgement doubles nothing (%s)', async (guarantee) => {
    const topic = await kafka.java.topic();
    const writer = await openWriter(proxied(topic, { guarantee }));
    await Promise.all([kafka.proxy.cutBeforeReply(PRODUCE), write(writer, [range(100)])]);
    await write(writer, [[100]]);
    expect(await valuesIn(topic, 101)).toEqual(range(101));
  });

  test('a commit whose answer is lost fails the write, and the next writer finds that it took place', async () => {
    const topic = await kafka.java.topic();
    const context = contextOf();
    const writer = await openWriter(proxied(topic), context);
    const lost = kafka.proxy.cutBeforeReply(END_TRANSACTION);
    expect(await failureOf(write(writer, [[1, 2]], { position: 'sure' }))).not.toBeInstanceOf(SetupError);
    await lost;
    expect((await openWriter(proxied(topic), context)).position).toBe('sure');
    expect(await valuesIn(topic, 2)).toEqual([1, 2]);
  });

  test('a writer that is closed in mid-batch leaves no transaction to hold up readers', async () => {
    const topic = await kafka.java.topic();
    const writer = await openWriter(sink<number>({ topic }));
    await failureOf(write(writer, [range(50_000), () => writer.close(), [1]]));
    expect((await kafka.java.read(topic, { committed: false })).length).toBeGreaterThan(0);
    await kafka.java.send(topic, [{ value: '"after"' }]);
    expect(await valuesIn(topic, 1)).toEqual(['after']);
  });

  test('two instances of one job neither fence each other nor share a position', async () => {
    const topic = await kafka.java.topic();
    const context = contextOf();
    const first = await openWriter(sink<number>({ topic }), context);
    await write(first, [[1]]);
    expect((await openWriter(sink({ topic }), { ...context, instance: 'two' })).position).toBeUndefined();
    await write(first, [[2]]);
    expect(await valuesIn(topic, 2)).toEqual([1, 2]);
  });

  test('a missing topic and too long a timeout are clear errors, and no topic is created', async () => {
    const errors = await Promise.all([
      failureOf(sink({ topic: 'absent' }).check?.(contextOf())),
      failureOf(openWriter(sink({ topic: () => 'absent' })).then((writer) => write(writer, [[1]]))),
      failureOf(sink({ topic: 'absent', transactionTimeout: '1d' }).open(contextOf())),
    ]);
    expect(errors.map(String)).toEqual(
      [/topic 'absent' does not exist/, /topic 'absent' does not exist/, /INVALID_TRANSACTION_TIMEOUT/].map((text) =>
        expect.stringMatching(new RegExp(`^SetupError: .*${text.source}`)),
      ),
    );
    expect(await kafka.java.call('topics')).not.toContain('absent');
  });
});

describe('the stored position', () => {
  test('is not read while the broker still holds a newer one back', async () => {
    const [topic, group] = [await kafka.java.topic(), `group-${randomBytes(4).toString('hex')}`];
    const connect = () => new Cluster(connectionSettings({ brokers: kafka.brokers }, 'The test'));
    const [writing, reading] = [connect(), connect()];
    const producer = await Producer.start(writing, {
      compression: 'none',
      transaction: { id: group, timeoutMs: 60_000 },
    });
    await (await PositionStore.load(writing, group)).commit(producer, 'older', topic);
    await producer.sendOffset(group, { topic, partition: 0, offset: 2, metadata: 'newer' });

    const asked = vi.spyOn(reading, 'channel');
    const loading = PositionStore.load(reading, group);
    await Promise.race([loading, until(() => asked.mock.calls.length > 8, 'several tries')]);
    await producer.commit();
    expect((await loading).position).toBe('newer');
    for (const cluster of [writing, reading]) cluster.close();
  });

  test('is the newest one when a lane writes to several topics', async () => {
    const topics = [await kafka.java.topic(), await kafka.java.topic()];
    const context = contextOf();
    const routed = sink<number>({ topic: (n) => topics[n]! });
    for (const [index, records] of [[0], [1], [0], []].entries()) {
      await write(await openWriter(routed, context), [records], { position: `p${index}` });
      expect((await openWriter(routed, context)).position).toBe(`p${index}`);
    }
  });

  test('is stored again every hour by an idle writer', async () => {
    const topic = await kafka.java.topic();
    const context = contextOf();
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    try {
      await write(await openWriter(sink({ topic }), context), [[1]], { position: 'idle' });
      vi.advanceTimersByTime(3_600_000);
    } finally {
      vi.useRealTimers();
    }
    await until(async () => (await kafka.java.offsets(groupOf(context)))[`${topic}:0`] === 2, 'the second commit');
    expect((await openWriter(sink({ topic }), context)).position).toBe('idle');
  });

  test("outlives a restart and the broker's retention of offsets", { timeout: 240_000 }, async () => {
    const topic = await kafka.java.topic();
    const context = contextOf();
    const writer = await openWriter(sink({ topic }), context);
    await write(writer, [[1]], { position: 'kept' });
    await writer.close();
    expect(await kafka.java.offsets(groupOf(context))).toEqual({ [`${topic}:0`]: 1 });
    await kafka.nodes[0]!.stop('SIGTERM');
    await kafka.nodes[0]!.start();
    const expired = async () => Object.keys(await kafka.java.offsets(groupOf(context))).length === 0;
    await until(expired, 'the ordinary offset to expire', 180_000);
    expect((await openWriter(sink({ topic }), context)).position).toBe('kept');
  });
});
