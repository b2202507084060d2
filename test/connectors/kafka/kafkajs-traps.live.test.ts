// Why the connectors stay below kafkajs's consumer and producer: what those do on real brokers.

import { createHook } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import kafkajs, { type Consumer, type ConsumerConfig, type ProducerConfig } from 'kafkajs';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';
import { describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../../support/until.js';
import { abortedInput } from './support/aborted-input.js';
import { useKafka } from './support/brokers.js';
import { failureOf, openWriter, range, SplitDriver, write } from './support/drive.js';

const kafka = useKafka({ nodes: 2, config: { 'group.min.session.timeout.ms': 1000 } });
const client = () => new kafkajs.Kafka({ brokers: kafka.brokers.split(','), logLevel: kafkajs.logLevel.NOTHING });

async function producerOf(config: ProducerConfig = {}) {
  const producer = client().producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner, ...config });
  onTestFinished(() => producer.disconnect());
  await producer.connect();
  return producer;
}

async function topicLedByBoth(): Promise<string> {
  const topic = await kafka.java.topic(2);
  await kafka.java.lead(topic, 0, 1);
  await kafka.java.lead(topic, 1, 2);
  return topic;
}

/** A running kafkajs consumer, with what it has delivered and which events it has had. */
async function consume(
  topic: string,
  { from = 0, config = {} as Partial<ConsumerConfig>, each = async () => {} } = {},
) {
  const consumer: Consumer = client().consumer({ groupId: randomUUID(), maxWaitTimeInMs: 50, ...config });
  onTestFinished(() => consumer.disconnect());
  const seen = { values: [] as string[], lastOffset: -1, joins: 0, crashes: [] as Error[] };
  consumer.on('consumer.end_batch_process', ({ payload }) => {
    seen.lastOffset = Number(payload.lastOffset);
  });
  consumer.on('consumer.crash', ({ payload }) => seen.crashes.push(payload.error));
  consumer.on('consumer.group_join', () => {
    if (seen.joins++ === 0) consumer.seek({ topic, partition: 0, offset: String(from) });
  });
  await consumer.subscribe({ topic });
  await consumer.run({
    autoCommit: false,
    async eachMessage({ message }) {
      seen.values.push(String(message.value));
      await each();
    },
  });
  return seen;
}

describe('when a leader moves to a broker that has already answered', () => {
  async function acrossAMove(open: (topic: string) => Promise<(values: number[]) => Promise<unknown>>) {
    const topic = await topicLedByBoth();
    const send = await open(topic);
    await send(range(20));
    await kafka.java.readAtLeast(topic, 20);
    await kafka.java.lead(topic, 1, 1);
    await kafka.java.send(topic, [{ partition: 1, value: '-1' }]);
    await send(range(20, 20));
    const written = await kafka.java.readAtLeast(topic, 22);
    return { topic, count: written.length - 1 };
  }

  test("kafkajs's send() succeeds and drops records", async () => {
    const open = async (topic: string) => {
      const producer = await producerOf();
      return (values: number[]) =>
        producer.send({ topic, messages: values.map((n) => ({ partition: n % 2, value: `${n}` })) });
    };
    // It is a race: the other broker has to answer before the retry.
    let count = 40;
    for (let tries = 0; tries < 5 && count >= 40; tries++) ({ count } = await acrossAMove(open));
    expect(count).toBe(30);
  });

  test.for(['exactly-once', 'at-least-once'] as const)('the %s sink writes them all', async (guarantee) => {
    const { topic } = await acrossAMove(async (topic) => {
      const writer = await openWriter(kafkaSink<number>({ brokers: kafka.brokers, topic, key: (n) => n, guarantee }));
      return (values) => write(writer, [values]);
    });
    const values = (await kafka.java.readAtLeast(topic, 41)).map(({ value }) => Number(value));
    expect(values.sort((a, b) => a - b)).toEqual(range(41, -1));
  });
});

describe("kafkajs's consumer", () => {
  test('delivers aborted records in each of three ways', async () => {
    for (const [name, { topic, from, committed }] of Object.entries(await abortedInput(kafka.java))) {
      const seen = await consume(topic, { from });
      await until(() => seen.values.includes(committed.at(-1)!), 'the last record');
      expect(seen.values, name).toContainEqual(expect.stringMatching(/^aborted/));
    }
  });

  test('skips in silence from a deleted offset to the end', async () => {
    const topic = await kafka.java.topic();
    await kafka.java.send(topic, [{ value: 'deleted' }, { value: 'still there' }]);
    await kafka.java.call('deleteBefore', { topic, offset: 1 });
    const seen = await consume(topic);
    await until(async () => (await kafka.java.send(topic, [{ value: 'new' }])) && seen.values.length, 'a record');
    expect([seen.values[0], seen.crashes]).toEqual(['new', []]);
  });

  test('passes a batch of aborted records without a call to user code', async () => {
    const topic = await kafka.java.topic();
    const producer = await kafka.java.transactional();
    await producer.begin();
    await producer.send(topic, [{ value: 'aborted' }]);
    await producer.abort();
    const seen = await consume(topic);
    await until(() => seen.lastOffset === 1, 'the end of the batch');
    expect(seen.values).toEqual([]);
  });

  test('loses its group during a slow handler, and its position with it', async () => {
    // A broker with nothing to deliver would keep the heartbeats going, so each gets a record.
    const topic = await topicLedByBoth();
    await kafka.java.send(topic, [
      { partition: 0, value: 'first' },
      { partition: 1, value: 'second' },
    ]);
    const groupId = randomUUID();
    for (const partition of [0, 1]) await kafka.java.call('commit', { group: groupId, topic, partition, offset: 0 });
    // Only a group without members takes a commit from outside.
    const commit = () => kafka.java.call('commit', { group: groupId, topic, offset: 0 }).then(() => true);
    const each = async () => void (await until(async () => seen.joins > 1 || commit(), 'the group to drop it'));
    const seen = await consume(topic, { each, config: { groupId, sessionTimeout: 1000, heartbeatInterval: 200 } });
    await until(() => seen.values.length > 2, 'a third record');
    expect(seen.joins).toBeGreaterThan(1);
    expect(new Set(seen.values).size).toBeLessThan(seen.values.length);
  });

  test('crashes for good on snappy, and resolves run() after a failed join', async () => {
    const topic = await kafka.java.topic();
    await (await kafka.java.producer({ 'compression.type': 'snappy' })).send(topic, [{ value: 'x' }]);
    const snappy = await consume(topic);
    expect(String(await until(() => snappy.crashes[0], 'the crash'))).toMatch(/Snappy compression not implemented/);
    const refused = await consume(topic, { config: { sessionTimeout: 500, heartbeatInterval: 100 } });
    expect([refused.joins, refused.crashes.length]).toEqual([0, 1]);
  });
});

describe("kafkajs's producer", () => {
  test('fences at the first transaction rather than on connecting, and is stuck after a failed commit', async () => {
    const topic = await kafka.java.topic();
    const config = { transactionalId: randomUUID(), maxInFlightRequests: 1 };
    const older = await producerOf(config);
    const begin = async () => {
      const transaction = await older.transaction();
      await transaction.send({ topic, messages: [{ value: 'older' }] });
      return transaction;
    };
    const first = await begin();
    const newer = await producerOf(config);
    await first.commit();
    const second = await begin();
    await newer.transaction();
    await failureOf(second.commit());
    expect(String(await failureOf(older.transaction()))).toMatch(/in state "COMMITTING"/);
    expect(await kafka.java.readAtLeast(topic, 1)).toHaveLength(1);
  });

  test('does not retry sendOffsets while the last transaction is still ending', async () => {
    const topic = await kafka.java.topic();
    const producer = await producerOf({ transactionalId: randomUUID() });
    const commitForever = async () => {
      for (const offset of range(500)) {
        const transaction = await producer.transaction();
        const topics = [{ topic, partitions: [{ partition: 0, offset: String(offset) }] }];
        await transaction.sendOffsets({ consumerGroupId: topic, topics });
        await transaction.commit();
      }
    };
    expect(await failureOf(commitForever())).toMatchObject({ type: 'CONCURRENT_TRANSACTIONS' });
  });

  test('creates a topic whose name is misspelt', async () => {
    await (await producerOf()).send({ topic: 'mispelt', messages: [{ value: 'x' }] });
    expect(await kafka.java.call('topics')).toContain('mispelt');
  });
});

test("an idle connection of kafkajs's sets timers without end, and a reader's does not", async () => {
  const topic = await kafka.java.topic();
  const driver = await SplitDriver.open(kafkaSource({ brokers: kafka.brokers, topics: topic }), `${topic}:0`);
  async function queueTimersDuringAPoll(): Promise<number> {
    let timers = 0;
    const init = (_id: number, type: string): void => {
      if (type === 'Timeout' && new Error().stack!.includes('scheduleCheckPendingRequests')) timers++;
    };
    const hook = createHook({ init }).enable();
    for (const _ of range(4)) await driver.read();
    hook.disable();
    return timers;
  }
  expect(await queueTimersDuringAPoll()).toBe(0);
  await producerOf();
  expect(await queueTimersDuringAPoll()).toBeGreaterThan(10);
});
