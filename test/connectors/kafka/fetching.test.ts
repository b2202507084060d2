import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import Decoder from 'kafkajs/src/protocol/decoder.js';
import { expect, onTestFinished, test } from 'vitest';
import { Field } from '../../../src/connectors/kafka/client/batch-header.js';
import type { Cluster } from '../../../src/connectors/kafka/client/cluster.js';
import type { KafkaCompression } from '../../../src/connectors/kafka/client/compression.js';
import { Fetcher } from '../../../src/connectors/kafka/client/fetcher.js';
import { recordsOf } from '../../../src/connectors/kafka/client/read-batches.js';
import { writeBatch } from '../../../src/connectors/kafka/client/write-batch.js';
import type { Request } from '../../../src/connectors/kafka/kafkajs/requests.js';
import { PartitionReader, type ReaderParts } from '../../../src/connectors/kafka/reader.js';
import { sourceSettings } from '../../../src/connectors/kafka/source-options.js';
import { contextOf, range } from './support/drive.js';

const KIB = 1024;
/** A thirty-second of the real one. */
const BUDGET = 2048 * KIB;
const PRODUCER = { transactionalId: null, producerId: '1', producerEpoch: 0 };

interface Topic {
  partitions: number;
  /** Every partition holds this batch so many times. */
  batch: Buffer;
  repeats: number;
  /** Whether a fetch that allows the broker this long gets records of this partition. */
  isInTime?(waitMs: number, partition: number): boolean;
}

function batchOf(records: number, bytesEach: number, compression: KafkaCompression): Promise<Buffer> {
  const record = { key: null, value: Buffer.alloc(bytesEach), headers: [], timestamp: 0 };
  return writeBatch(Array(records).fill(record), PRODUCER, 0, compression);
}

/** Readers of a topic on one broker, which like Kafka gives the first batch of a fetch whatever the limits. */
function readersOf({ partitions, batch, repeats, isInTime = () => true }: Topic) {
  const count = batch.readInt32BE(Field.count);
  const end = count * repeats;
  const waits: number[] = [];
  const send = async (request: Request<unknown>) => {
    const decoder = new Decoder(((await request.encode()) as { buffer: Buffer }).buffer);
    const [, waitMs, , maxBytes] = range(4).map(() => decoder.readInt32()) as [number, number, number, number];
    decoder.forward(13); // isolation level, session, number of topics
    const topic = decoder.readString()!;
    waits.push(waitMs);
    let given = 0;
    const answers = decoder.readArray(() => {
      const [partition] = [decoder.readInt32(), decoder.readInt32()];
      const [offset] = [Number(decoder.readInt64()), decoder.readInt64()];
      const fits = batch.length <= Math.min(decoder.readInt32(), maxBytes - given) || given === 0;
      const bytes = Buffer.from(fits && offset < end && isInTime(waitMs, partition) ? batch : []);
      if (bytes.length > 0) bytes.writeBigInt64BE(BigInt(offset - (offset % count)), Field.baseOffset);
      given += bytes.length;
      return { topic, partition, errorCode: 0, highWatermark: end, lastStableOffset: end, aborted: [], bytes };
    });
    await setImmediate();
    return { errorCode: 0, partitions: answers };
  };
  const channel = { send, sendIfSupported: async () => undefined };
  const cluster = {
    leaderOf: async () => ({ host: 'b', port: 1 }),
    channel: () => channel,
    invalidateMetadata() {},
  } as unknown as Cluster;
  const settings = sourceSettings({ brokers: 'b:1', topics: 't', format: 'bytes', end: 'latest' });
  const parts = {
    cluster,
    fetcher: new Fetcher(cluster, BUDGET),
    settings,
    release() {},
  } as unknown as ReaderParts;
  const readers = range(partitions).map((partition) => {
    const reader = new PartitionReader(
      { ...parts, context: contextOf() },
      { topic: 't', partition },
      { offset: 0, end },
      false,
      false,
    );
    onTestFinished(() => reader.close());
    const offsets: number[] = [];
    return {
      offsets,
      /** Reads until it has so many records. */
      async take(wanted: number): Promise<void> {
        while (offsets.length < wanted) offsets.push(...(await reader.read())!.records.map(({ offset }) => offset));
      },
    };
  });
  return { readers, end, waits };
}

async function bytesInBuffers(): Promise<number> {
  setFlagsFromString('--expose-gc');
  // Buffers are freed some time after the collection that finds them, and at the latest by the next.
  for (const _ of range(2)) await setImmediate().then(() => runInNewContext('gc')());
  return process.memoryUsage().arrayBuffers;
}

test.for<[string, KafkaCompression, number, number]>([
  ['large batches', 'none', 128, 48],
  ['batches that are small until they are decompressed', 'gzip', 1024, 8],
])('partitions with %s that the job holds back take bounded memory', async ([, compression, kib, partitions]) => {
  const batch = await batchOf(kib / 8, 8 * KIB, compression);
  const { readers, end } = readersOf({ partitions, batch, repeats: 2 });
  const before = await bytesInBuffers();
  // Each is read once and then left alone, and those that come late must still get their turn.
  await Promise.all(readers.map(({ take }) => take(1)));
  expect((await bytesInBuffers()) - before).toBeLessThan(2 * BUDGET);

  await Promise.all(readers.map(({ take }) => take(end)));
  for (const { offsets } of readers) expect(offsets).toEqual(range(end));
});

test('the batches that many partitions hand out at one time are bounded together', async () => {
  const { readers } = readersOf({ partitions: 16, batch: await batchOf(32, 4 * KIB, 'gzip'), repeats: 1 });
  await Promise.all(readers.map(({ take }) => take(1)));
  expect(readers.reduce((bytes, { offsets }) => bytes + offsets.length * 4 * KIB, 0)).toBeLessThanOrEqual(BUDGET / 2);
});

test('a partition in tiered storage gets the time that the broker needs, and keeps it while it is behind', async () => {
  let fetches = 0;
  const isInTime = (waitMs: number, partition: number): boolean => {
    if (++fetches > 1000) throw new Error('The reader keeps asking for too little time.');
    return partition === 0 || waitMs >= 1500;
  };
  const { readers, end, waits } = readersOf({
    partitions: 2,
    batch: await batchOf(3, 10, 'none'),
    repeats: 20,
    isInTime,
  });
  await Promise.all(readers.map(({ take }) => take(end)));
  for (const { offsets } of readers) expect(offsets).toEqual(range(end));
  expect(waits.slice(0, 20)).toEqual([20, 500, ...Array(18).fill(2000)]);
});

test('a batch that cannot be decompressed is named', async () => {
  const batch = (await batchOf(3, 1000, 'gzip')).subarray(0, -12);
  await expect(recordsOf(batch, { topic: 't', partition: 4 })).rejects.toThrow(
    'The gzip batch at Kafka topic t partition 4 offset 0 is damaged',
  );
});
