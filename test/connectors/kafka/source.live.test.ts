import { randomUUID } from 'node:crypto';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';
import { describe, expect, test } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { sourceConformance } from '../../../src/testing/conformance/index.js';
import { until } from '../../support/until.js';
import { abortedInput } from './support/aborted-input.js';
import { useKafka } from './support/brokers.js';
import { contextOf, failureOf, openWriter, range, readAll, SplitDriver, write } from './support/drive.js';
import { kcat } from './support/kcat.js';
import { registryRecipe } from './support/registry.js';

const kafka = useKafka({ proxied: true });
const numbered = (count: number, first = 0) => range(count, first).map((n) => ({ value: String(n) }));
const valuesOf = <T>({ records }: { records: { value: T }[] }): T[] => records.map(({ value }) => value);
const source = (topics: string, options = {}) => kafkaSource<number>({ brokers: kafka.brokers, topics, ...options });

async function filled(count: number, config = {}): Promise<string> {
  const topic = await kafka.java.topic(1, config);
  await kafka.java.send(topic, numbered(count));
  return topic;
}

describe.for([undefined, 'latest'])('conformance with end %s', (end) => {
  const checks = sourceConformance({
    records: 15_000,
    async setUp() {
      const topic = await kafka.java.topic(3);
      return {
        async add(numbers: number[]) {
          await kafka.java.send(
            topic,
            numbers.map((n) => ({ value: String(n), partition: n % 3 })),
          );
        },
        source: () => source(topic, { end }),
        numberOf: (record) => record.value!,
      };
    },
  });
  for (const check of checks) test(check.name, check.run);
});

test('a partition tells how many records are unread, also while nobody reads it', async () => {
  const topic = await filled(30);
  const unbounded = source(topic);
  const driver = await SplitDriver.open(unbounded, (await unbounded.splits(contextOf()))[0]!);
  expect(await driver.reader.lag!()).toEqual({ amount: 30, unit: 'records' });
  await driver.take(30);
  expect(await driver.reader.lag!()).toEqual({ amount: 0, unit: 'records' });
  await kafka.java.send(topic, numbered(7));
  await until(async () => (await driver.reader.lag!())?.amount === 7, 'the lag to show the new records');
});

describe('records', () => {
  test('key, headers, timestamp, partition and offset reach user code', async () => {
    const topic = await kafka.java.topic(2);
    const binary = Buffer.from([0xff, 0]);
    const headers = Object.entries({ trace: 'first', none: null, binary, constructor: 'c', empty: '' });
    await kafka.java.send(topic, [
      {
        partition: 1,
        timestamp: 1_700_000_000_000,
        key: 'ü',
        value: '{"a":[1]}',
        headers: [...headers, ['trace', 'é']],
      },
      { partition: 1, timestamp: 0, key: '', value: '\ufeff0', headers: [['__proto__', binary]] },
    ]);
    const shared = { topic, partition: 1 };
    expect((await readAll(source(topic, { end: 'latest' }))).records).toEqual([
      {
        ...{ ...shared, offset: 0, timestamp: 1_700_000_000_000, key: 'ü', value: { a: [1] } },
        headers: { trace: 'é', none: null, binary, constructor: 'c', empty: '' },
      },
      { ...shared, offset: 1, timestamp: 0, key: '', value: 0, headers: {} },
    ]);
  });

  test("a topic that keeps the broker's time gives that time", async () => {
    const topic = await kafka.java.topic(1, { 'message.timestamp.type': 'LogAppendTime' });
    await kafka.java.send(topic, [{ timestamp: 5, value: '1' }]);
    const [record] = (await readAll(source(topic, { end: 'latest' }))).records;
    expect(record!.timestamp).toBe((await kafka.java.read(topic))[0]!.timestamp);
    expect(record!.timestamp).toBeGreaterThan(5);
  });

  test('values come as text, as bytes or from an asynchronous decoder, in order', async () => {
    const topics = await kafka.java.topic();
    await kafka.java.send(
      topics,
      ['a', '', 'ç'].map((value) => ({ key: Buffer.from([0xfe]), value })),
    );
    const base = { brokers: kafka.brokers, topics, end: 'latest', decodeKey: async (key: Buffer) => key[0] };
    expect(valuesOf(await readAll(kafkaSource({ ...base, format: 'text' })))).toEqual(['a', '', 'ç']);
    expect(valuesOf(await readAll(kafkaSource({ ...base, format: 'bytes' })))).toEqual(
      ['a', '', 'ç'].map((text) => Buffer.from(text)),
    );
    const decode = (bytes: Buffer, { offset }: { offset: number }) =>
      new Promise((resolve) => setTimeout(resolve, 9 - offset * 3, `${offset}${bytes}`));
    const { records } = await readAll(kafkaSource({ ...base, decode }));
    expect(records).toMatchObject(['0a', '1', '2ç'].map((value) => ({ key: 0xfe, value })));
  });

  test('what cannot be decoded is rejected with its bytes and place, and the rest goes on', async () => {
    const topic = await kafka.java.topic(1, { 'max.message.bytes': 7_000_000 });
    const latin = Buffer.from('"é"', 'latin1');
    const avro = Buffer.from([0, 0, 0, 0, 7, 2]);
    const bad = [{ value: '{oops' }, { value: latin }, { value: avro }, { key: latin, value: '9' }];
    await kafka.java.send(topic, [{ value: '1' }, ...bad, { value: '7'.repeat(5_000_000) }, { value: '2' }]);
    const { records, rejected } = await readAll(source(topic, { end: 'latest' }));
    expect(valuesOf({ records })).toEqual([1, 2]);
    expect(rejected.map(({ place }) => place)).toEqual(
      range(5, 1).map((n) => `topic ${topic} partition 0 offset ${n}`),
    );
    expect(rejected.slice(0, 4).map(({ raw }) => raw)).toEqual(bad.map(({ value }) => Buffer.from(value)));
    const reasons = [/not JSON/, /not UTF-8/, /Schema Registry/, /key 0x22e922 .* decodeKey/, /5,000,000 bytes.*4 MiB/];
    expect(rejected.map(({ error }) => String(error))).toEqual(reasons.map((reason) => expect.stringMatching(reason)));
  });

  test("a decoder's own error rejects the record, and one that may pass does not", async () => {
    const topic = await filled(2);
    const failingWith = (error: unknown) =>
      readAll(source(topic, { end: 'latest', decode: () => Promise.reject(error) }));
    expect((await failingWith(new Error('bad'))).rejected).toHaveLength(2);
    const passing = Object.assign(new Error('busy'), { retriable: true });
    expect(await failureOf(failingWith(passing))).toBe(passing);
    expect(await failureOf(failingWith(new SetupError('no access')))).toBeInstanceOf(SetupError);
  });

  test("the manual's Schema Registry recipe reads and writes Avro, and waits for a registry that is down", async () => {
    const fields = [
      { name: 'id', type: 'string' },
      { name: 'n', type: 'int' },
    ];
    const { state, recipe } = await registryRecipe({ 7: { type: 'record', name: 'Order', fields } });
    const [input, output] = [await kafka.java.topic(), await kafka.java.topic()];
    const [order, unknownSchema] = ['0000000007026106', '0000000008026106'];
    await kafka.java.send(
      input,
      [order, unknownSchema].map((hex) => ({ value: Buffer.from(hex, 'hex') })),
    );
    const read = () => readAll(source(input, { end: 'latest', decode: recipe().decode }));
    const sink = kafkaSink({
      brokers: kafka.brokers,
      topic: output,
      format: 'bytes',
      value: (data) => recipe().encode(7, data),
    });
    const copy = async () => write(await openWriter(sink), [[{ id: 'a', n: 3 }]]);
    for (const fault of ['busy', 'hangs up'] as const) {
      state.fault = fault;
      for (const work of [read, copy]) expect(String(await failureOf(work()))).toMatch(/answered 503|fetch failed/);
    }
    state.fault = undefined;
    const { records, rejected } = await read();
    expect(valuesOf({ records })).toStrictEqual([{ id: 'a', n: 3 }]);
    expect(rejected.map(({ error }) => String(error))).toEqual([expect.stringMatching(/404 for schema 8/)]);
    await copy();
    expect(await kafka.java.readAtLeast(output, 1, 'hex')).toMatchObject([{ value: order }]);
  });

  test.for(['gzip', 'snappy', 'lz4', 'zstd'])('reads %s as Java and librdkafka write it', async (codec) => {
    const topics = await kafka.java.topic();
    const texts = range(3000).map((n) => `${n} ${'keyloom '.repeat(n % 40)}`);
    // This one shrinks a thousandfold, far beyond any guess from the compressed size.
    const swollen = 'x'.repeat(3_000_000);
    const java = await kafka.java.producer({
      ...{ 'compression.type': codec, 'linger.ms': 500 },
      ...{ 'batch.size': 8_000_000, 'max.request.size': 9_000_000 },
    });
    await java.send(
      topics,
      [...texts, swollen, swollen].map((value) => ({ value })),
    );
    await kcat(kafka.brokers, ['-P', '-t', topics, '-z', codec, '-X', 'linger.ms=200'], `${texts.join('\n')}\n`);
    const read = await readAll(kafkaSource({ brokers: kafka.brokers, topics, end: 'latest', format: 'text' }));
    expect(valuesOf(read).map((text) => (text === swollen ? 'big' : text))).toEqual([...texts, 'big', 'big', ...texts]);
    expect(await kafka.nodes[0]!.storedCodecs(topics)).toEqual([codec]);
  });

  test('reads a compacted topic across its gaps', async () => {
    const config = { 'cleanup.policy': 'compact', 'min.cleanable.dirty.ratio': 0.01, 'segment.ms': 100 };
    const topic = await kafka.java.topic(1, config);
    await kafka.java.send(
      topic,
      range(100).map((n) => ({ key: n < 3 ? `kept${n}` : 'k', value: String(n) })),
    );
    const left = await until(async () => {
      await kafka.java.send(topic, [{ key: 'k', value: '-1' }]);
      const seen = await kafka.java.read(topic);
      return seen[3]!.offset >= 99;
    }, 'compaction');
    const driver = await (
      await SplitDriver.open(source(topic, { end: 'latest' }), `${topic}:0`, { offset: 50 })
    ).take();
    expect(left && driver.records[0]!.offset).toBeGreaterThanOrEqual(99);
    expect(valuesOf(await readAll(source(topic, { end: 'latest' }))).slice(0, 3)).toEqual([0, 1, 2]);
  });
});

describe('transactions', () => {
  test('no aborted record is read, from whatever offset reading starts', async () => {
    for (const { topic, committed } of Object.values(await abortedInput(kafka.java))) {
      const javaRecords = await kafka.java.read(topic);
      expect(javaRecords.map(({ value }) => value)).toEqual(committed);
      for (const offset of range(javaRecords.at(-1)!.offset + 2)) {
        const driver = await SplitDriver.open(source(topic, { end: 'latest', format: 'text' }), `${topic}:0`, {
          offset,
        });
        expect(valuesOf(await driver.take())).toEqual(
          javaRecords.filter((seen) => seen.offset >= offset).map(({ value }) => value),
        );
      }
    }
  });

  test('transactions that span many fetches are filtered as the Java client filters them', async () => {
    const topic = await kafka.java.topic();
    const producers = await Promise.all(range(3).map(() => kafka.java.transactional()));
    await Promise.all(
      producers.map(async (producer, who) => {
        for (const round of range(4)) {
          await producer.begin();
          for (const part of range(3)) {
            await producer.send(
              topic,
              range(40).map((n) => ({ value: `${who} ${round} ${part} ${n}`.padEnd(10_000) })),
            );
          }
          await ((who + round) % 2 ? producer.commit() : producer.abort());
        }
      }),
    );
    const javaRecords = await kafka.java.readAtLeast(topic, 720);
    const { records } = await readAll(source(topic, { end: 'latest', format: 'text' }));
    expect(records).toHaveLength(720);
    expect(records.map(({ offset }) => offset)).toEqual(javaRecords.map(({ offset }) => offset));
  });

  test('an open transaction keeps a split from being caught up or ending, and markers move its position', async () => {
    const topic = await kafka.java.topic();
    const producer = await kafka.java.transactional();
    await producer.begin();
    await producer.send(topic, numbered(1));
    await kafka.java.send(topic, numbered(1, 1));
    const driver = await SplitDriver.open(source(topic, { end: 'latest' }), `${topic}:0`);
    const endless = await SplitDriver.open(source(topic), `${topic}:0`);
    for (const _ of range(3)) await Promise.all([driver.read(), endless.read()]);
    expect([driver.records, driver.ended, endless.caughtUp]).toEqual([[], false, false]);
    await producer.abort();
    expect(valuesOf(await driver.take())).toEqual([1]);
    await until(async () => (await endless.read()).caughtUp, 'the split to catch up');
    expect(endless.position).toMatchObject({ offset: 3 });
  });
});

describe('start and end', () => {
  test("'latest' is pinned by a first batch, at the start and at the end", async () => {
    const topic = await filled(3);
    const split = `${topic}:0`;
    const starting = await (await SplitDriver.open(source(topic, { start: 'latest' }), split)).read();
    const ending = await (await SplitDriver.open(source(topic, { end: 'latest' }), split)).read();
    await kafka.java.send(topic, numbered(2, 3));
    const started = await SplitDriver.open(source(topic, { start: 'latest' }), split, starting.position);
    const ended = await SplitDriver.open(source(topic, { end: 'latest' }), split, ending.position);
    expect(valuesOf(await started.take(2))).toEqual([3, 4]);
    expect(valuesOf(await ended.take())).toEqual([0, 1, 2]);
  });

  test("'committed' takes a group's offsets, and the earliest where it has none", async () => {
    const topic = await kafka.java.topic(2);
    await kafka.java.send(
      topic,
      numbered(6).map((record, n) => ({ ...record, partition: n % 2 })),
    );
    const group = randomUUID();
    await kafka.java.call('commit', { group, topic, partition: 0, offset: 2 });
    expect(valuesOf(await readAll(source(topic, { start: 'committed', group, end: 'latest' })))).toEqual([4, 1, 3, 5]);
  });

  test("times are those of the records, not of their transactions' markers", async () => {
    const topic = await kafka.java.topic();
    const producer = await kafka.java.transactional();
    for (const day of range(5, 1)) {
      await producer.begin();
      await producer.send(topic, [{ value: String(day), timestamp: Date.UTC(2020, 0, day) }]);
      await producer.commit();
    }
    const between = async (start: unknown, end: unknown) => valuesOf(await readAll(source(topic, { start, end })));
    expect(await between('2020-01-03', new Date('2020-01-05T00:00Z'))).toEqual([3, 4]);
    expect(await between(0, '2021-01-01')).toEqual([1, 2, 3, 4, 5]);
    expect(await between('2999-01-01', 'latest')).toEqual([]);
  });

  test('an end in the future is waited for', async () => {
    const topic = await filled(1);
    const end = Date.now() + 3000;
    const driver = await (await SplitDriver.open(source(topic, { end }), `${topic}:0`)).take();
    expect(valuesOf(driver)).toEqual([0]);
    expect(Date.now()).toBeGreaterThanOrEqual(end);
  });
});

describe('splits', () => {
  test('a pattern finds new topics and partitions, which are read from their beginning', async () => {
    const prefix = randomUUID();
    const context = contextOf();
    const topics = new RegExp(`^${prefix}-`, 'g');
    const growing = kafkaSource({ brokers: kafka.brokers, topics, start: 'latest' });
    expect(await growing.splits(context)).toEqual([]);
    expect(context.warnings).toEqual([expect.stringMatching(/No Kafka topic matches/)]);
    const [a, b] = [await kafka.java.topic(1, {}, `${prefix}-a`), await kafka.java.topic(1, {}, `${prefix}-b`)];
    await kafka.java.call('growTopic', { topic: a, partitions: 2 });
    await kafka.java.send(a, [{ partition: 1, value: '7' }]);
    expect(await growing.splits(context)).toEqual([`${a}:0`, `${a}:1`, `${b}:0`]);
    const driver = await SplitDriver.open(growing, `${a}:1`, undefined, contextOf({ discovered: true }));
    expect(valuesOf(await driver.take(1))).toEqual([7]);
  });

  test('many quiet partitions share their connections, and each says that it has caught up', async () => {
    const topic = await kafka.java.topic(40);
    const sockets = () => process.getActiveResourcesInfo().filter((kind) => kind === 'TCPSocketWrap').length;
    const before = sockets();
    const shared = source(topic);
    const drivers = await Promise.all(range(40).map((partition) => SplitDriver.open(shared, `${topic}:${partition}`)));
    await Promise.all(
      drivers.map((driver) => until(async () => (await driver.read()).caughtUp, 'each split to catch up')),
    );
    expect(sockets() - before).toBeLessThanOrEqual(3);
    await kafka.java.send(
      topic,
      range(40).map((n) => ({ partition: n, value: String(n).padEnd(900_000) })),
    );
    expect((await Promise.all(drivers.map((driver) => driver.take(1)))).flatMap(valuesOf)).toEqual(range(40));
    await Promise.all(drivers.map((driver) => driver.reader.close()));
    await until(() => sockets() <= before, 'the connections to close');
  });

  test('a topic that the job has read and no longer names goes on, with a warning', async () => {
    const [before, now] = [await filled(2), await filled(1)];
    const context = contextOf();
    expect(
      valuesOf(await (await SplitDriver.open(source(now), `${before}:0`, { offset: 1 }, context)).take(1)),
    ).toEqual([1]);
    expect(context.warnings).toEqual([expect.stringMatching(/no longer among its topics/)]);
  });

  test('a missing topic is one clear error, and is not created', async () => {
    const error = await failureOf(source('no-such-topic').splits(contextOf()));
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toMatch(/topic 'no-such-topic' does not exist/);
    expect(await kafka.java.call('topics')).not.toContain('no-such-topic');
  });
});

describe('the consumer group', () => {
  test('a tombstone is handled like any record, and offset 3 is committed after three', async () => {
    const topic = await kafka.java.topic();
    await kafka.java.send(
      topic,
      ['1', null, '2'].map((value) => ({ key: 'k', value })),
    );
    const context = contextOf();
    const driver = await (
      await SplitDriver.open(source(topic, { end: 'latest' }), `${topic}:0`, undefined, context)
    ).take();
    expect(valuesOf(driver)).toEqual([1, null, 2]);
    const group = `keyloom.${context.job}.io`;
    expect(await kafka.java.offsets(group)).toEqual({});
    await driver.reader.checkpointed!(driver.position);
    expect(await kafka.java.offsets(group)).toEqual({ [`${topic}:0`]: 3 });
  });
});

describe('offsets that are gone', () => {
  // A Java producer would make a deleted topic again, just by asking after it.
  async function deletable(count: number, first = 0, name?: string): Promise<string> {
    const topic = await kafka.java.topic(1, {}, name);
    await kcat(kafka.brokers, ['-P', '-t', topic], `${range(count, first).join('\n')}\n`);
    return topic;
  }

  const losses = {
    'deleted by retention': {
      lose: (topic: string) => kafka.java.call('deleteBefore', { topic, offset: 7 }),
      position: 5,
      message: /Offsets 5 to 6 were deleted .* partition 0.*onDataLoss/,
      next: 7,
    },
    'in a topic that was made again, and has grown past them': {
      async lose(topic: string) {
        await kafka.java.call('deleteTopic', { topic });
        await deletable(20, 100, topic);
      },
      position: 5,
      message: /deleted and made again .* offset 5/,
      next: 100,
    },
  };

  test.for(Object.entries(losses))('%s stop the job, unless it is told to go on', async ([, loss]) => {
    const topic = await deletable(10);
    const { position } = await (await SplitDriver.open(source(topic), `${topic}:0`)).read();
    const saved = { ...(position as object), offset: loss.position };
    await loss.lose(topic);
    const error = await failureOf(
      SplitDriver.open(source(topic), `${topic}:0`, saved).then((driver) => driver.take(1)),
    );
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toMatch(loss.message);
    const context = contextOf();
    const driver = await SplitDriver.open(source(topic, { onDataLoss: 'continue' }), `${topic}:0`, saved, context);
    expect(valuesOf(await driver.take(1))[0]).toBe(loss.next);
    expect(context.warnings).toHaveLength(1);
  });

  test('a topic that is deleted stops the job, or else is idle until it is back', async () => {
    const topic = await deletable(2);
    const strict = await (await SplitDriver.open(source(topic), `${topic}:0`)).take(2);
    const lenient = await SplitDriver.open(source(topic, { onDataLoss: 'continue', discoverEvery: 100 }), `${topic}:0`);
    await lenient.take(2);
    await kafka.java.call('deleteTopic', { topic });
    const [error] = await Promise.all([
      failureOf(strict.take(3)),
      until(async () => !(await lenient.read()).caughtUp, 'the loss to be noticed'),
    ]);
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toMatch(/partition was deleted .* offset 2 .*onDataLoss/);
    await until(async () => (await lenient.read()).caughtUp, 'the split to be idle');
    await deletable(3, 100, topic);
    expect(valuesOf(await lenient.take(5))).toEqual([0, 1, 100, 101, 102]);
  });

  test('an offset beyond the end of the log stops the job', async () => {
    const topic = await filled(2);
    const error = await failureOf((await SplitDriver.open(source(topic), `${topic}:0`, { offset: 9 })).take(1));
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toMatch(/needs offset 9.*ends at offset 2/);
  });

  test("'earliest' loses nothing when retention strikes before the first fetch", async () => {
    const topic = await filled(10);
    const driver = await SplitDriver.open(source(topic, { end: 'latest' }), `${topic}:0`);
    await kafka.java.call('deleteBefore', { topic, offset: 8 });
    expect(valuesOf(await driver.take())).toEqual([8, 9]);
  });
});

describe('connections', () => {
  const proxied = (topic: string) => source(topic, { brokers: kafka.nodes[0]!.address('PROXIED') });

  test('dropped connections lose and repeat nothing', async () => {
    const topic = await kafka.java.topic();
    const driver = await SplitDriver.open(proxied(topic), `${topic}:0`);
    for (const round of range(5)) {
      await kafka.java.send(topic, numbered(1000, round * 1000));
      kafka.proxy.cut();
      await driver.take(round * 1000 + 1);
    }
    expect(valuesOf(await driver.take(5000))).toEqual(range(5000));
  });

  test('a cluster that is down is an error to wait on', async () => {
    const topic = await filled(1);
    const flaky = proxied(topic);
    const driver = await (await SplitDriver.open(flaky, `${topic}:0`)).take(1);
    kafka.proxy.refuse();
    const errors = [await failureOf(driver.take(2)), await failureOf(flaky.splits(contextOf()))];
    kafka.proxy.resume();
    for (const error of errors) {
      expect(error).not.toBeInstanceOf(SetupError);
      expect(error.message).toMatch(/Cannot reach the Kafka broker 127\.0\.0\.1:\d+/);
    }
    expect(await flaky.splits(contextOf())).toEqual([`${topic}:0`]);
  });

  test('a broker that falls silent is given up on', async () => {
    const topic = await filled(1);
    kafka.proxy.stall();
    const error = await failureOf(proxied(topic).splits(contextOf())).finally(() => kafka.proxy.resume());
    expect(error.message).toMatch(/no answer for 10 s/);
  });
});
