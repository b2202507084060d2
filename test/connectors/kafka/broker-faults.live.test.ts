import { randomBytes } from 'node:crypto';
import { stat, truncate } from 'node:fs/promises';
import { kafkaSink, kafkaSource } from 'keyloom/kafka';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { Connection } from '../../../src/connectors/kafka/kafkajs/connection.js';
import { until } from '../../support/until.js';
import { useKafka } from './support/brokers.js';
import { contextOf, failureOf, openWriter, range, SplitDriver, write } from './support/drive.js';
import { kcat } from './support/kcat.js';

const kafka = useKafka();
const source = (topics: string, options = {}) => kafkaSource<number>({ brokers: kafka.brokers, topics, ...options });
const valuesOf = ({ records }: SplitDriver<{ value: number | null }>) => records.map(({ value }) => value);
const send = (topic: string, values: number[], padding = 0) =>
  kcat(kafka.brokers, ['-P', '-t', topic], values.map((value) => `${value}${' '.repeat(padding)}\n`).join(''));

describe('a log that has a new leader', () => {
  test('is read on if it is whole, and else the loss is noticed, also when it has grown past the old end', async () => {
    const [whole, regrown, short] = [await kafka.java.topic(), await kafka.java.topic(), await kafka.java.topic()];
    const node = kafka.nodes[0]!;
    const positions = new Map<string, unknown>();
    const kept = new Map<string, number>();
    for (const topic of [whole, regrown, short]) {
      await send(topic, range(4));
      kept.set(topic, (await stat(node.firstSegment(topic))).size);
      await send(topic, range(6, 4));
      const driver = await (await SplitDriver.open(source(topic), `${topic}:0`)).take(10);
      positions.set(topic, driver.position);
      await driver.reader.close();
    }
    // A power cut takes what was not flushed, just as an unclean election takes what was not replicated.
    await node.stop();
    for (const topic of [regrown, short]) await truncate(node.firstSegment(topic), kept.get(topic));
    await node.start();
    for (const topic of [whole, regrown, short]) await kafka.java.inSync(topic);
    await send(whole, range(2, 100));
    await send(regrown, range(8, 100));
    await send(short, range(2, 100));
    const resume = (topic: string, options = {}, context = contextOf()) =>
      SplitDriver.open(source(topic, options), `${topic}:0`, positions.get(topic), context);

    expect(valuesOf(await (await resume(whole)).take(2))).toEqual([100, 101]);
    const fromTheStart = await SplitDriver.open(source(whole), `${whole}:0`);
    expect(valuesOf(await fromTheStart.take(12))).toEqual([...range(10), 100, 101]);
    for (const topic of [regrown, short]) {
      const error = await failureOf((await resume(topic)).take(1));
      expect(error).toBeInstanceOf(SetupError);
      expect(error.message).toMatch(/lost offsets 4 to 9, which the job had read/);
      const context = contextOf();
      const driver = await (await resume(topic, { onDataLoss: 'continue' }, context)).take(2);
      expect([valuesOf(driver).slice(0, 2), context.warnings.length]).toEqual([[100, 101], 1]);
    }
  });
});

test('a topic that is made again while its reader is held back is not taken for the old one', async () => {
  const topic = await kafka.java.topic();
  const PADDING = 100_000;
  await send(topic, range(40), PADDING);
  const context = contextOf();
  const strict = await (await SplitDriver.open(source(topic), `${topic}:0`)).take(1);
  const lenient = await (
    await SplitDriver.open(source(topic, { onDataLoss: 'continue' }), `${topic}:0`, undefined, context)
  ).take(1);
  await kafka.java.call('deleteTopic', { topic });
  await kafka.java.topic(1, {}, topic);
  await send(topic, range(60, 100), PADDING);

  expect((await failureOf(strict.take(41))).message).toMatch(/deleted and made again/);
  await until(async () => valuesOf(await lenient.read()).includes(159), 'the end of the new topic');
  expect(valuesOf(lenient).filter((value) => value! >= 100)).toEqual(range(60, 100));
  expect(context.warnings).toHaveLength(1);
});

test('a pause that a quota imposes is kept, however long, and is not taken for silence', async () => {
  const topic = await kafka.java.topic();
  await kafka.java.call('limitWrites', { client: 'limited', bytesPerSecond: 10_000 });
  const options = { brokers: kafka.brokers, topic, clientId: 'limited', format: 'bytes' } as const;
  const writer = await openWriter(kafkaSink<Buffer>({ ...options, guarantee: 'at-least-once' }));
  const hangUps = vi.spyOn(Connection.prototype, 'close');
  onTestFinished(() => hangUps.mockRestore());
  // The broker averages over 10 s, so this earns a pause of 25 s.
  await write(writer, [[randomBytes(350_000)]]);
  const since = performance.now();
  await write(writer, [[randomBytes(1)]]);
  expect(hangUps.mock.calls).toEqual([]);
  expect(performance.now() - since).toBeGreaterThan(20_000);
});
