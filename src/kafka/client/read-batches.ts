import { SetupError } from '../../errors.js';
import { checksum, type FetchedPartition, type Partition } from '../kafkajs/requests.js';
import type { RawKafkaRecord } from '../source-options.js';
import { Attribute, Field, FORMAT, readInt64 } from './batch-header.js';
import { placeOf } from './cluster.js';
import { COMPRESSIONS, codecOf } from './compression.js';

/** The committed data of one fetch. */
export interface Committed {
  /** Batches that are still encoded. The first may begin before the offset that was asked for. */
  batches: Buffer[];
  /** The offset after all that was fetched, which includes markers, aborted batches and gaps left by compaction. */
  next: number;
}

/**
 * Drops markers and the batches of aborted transactions. The broker names the first offset of each aborted
 * transaction that overlaps the fetch, and such a transaction lasts until its producer's next abort marker.
 */
export function committedBatches(fetched: FetchedPartition, from: number): Committed {
  const { bytes } = fetched;
  const upcoming = fetched.aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint>();
  const batches: Buffer[] = [];
  let next = from;
  for (let at = 0; at + Field.checksum <= bytes.length; ) {
    const end = at + Field.leaderEpoch + bytes.readUInt32BE(at + Field.length);
    if (end > bytes.length) break;
    const batch = bytes.subarray(at, end);
    at = end;
    checkBatch(batch, fetched);
    const last = readInt64(batch, Field.baseOffset) + batch.readInt32BE(Field.lastOffsetDelta);
    next = Math.max(next, last + 1);
    while (upcoming.length > 0 && upcoming.at(-1)!.firstOffset <= last) aborting.add(upcoming.pop()!.producerId);
    const attributes = batch.readInt16BE(Field.attributes);
    const producerId = batch.readBigInt64BE(Field.producerId);
    if (attributes & Attribute.control) {
      if (isAbortMarker(batch, fetched)) aborting.delete(producerId);
    } else if (!(attributes & Attribute.transactional && aborting.has(producerId))) batches.push(batch);
  }
  return { batches, next };
}

function checkBatch(batch: Buffer, partition: Partition): void {
  const place = (): string => `${placeOf(partition)} offset ${readInt64(batch, Field.baseOffset)}`;
  if (batch[Field.magic]! < FORMAT) {
    throw new SetupError(`The records at ${place()} are in a format from before Kafka 0.11: start after them.`);
  }
  if (checksum(batch.subarray(Field.attributes)) !== batch.readUInt32BE(Field.checksum)) {
    throw new Error(`The Kafka records at ${place()} do not match their checksum.`);
  }
}

/** A marker's key is a version and a type, where 0 means abort. Markers are never compressed. */
function isAbortMarker(batch: Buffer, partition: Partition): boolean {
  return parseRecords(batch, batch.subarray(Field.records), partition)[0]?.key?.readInt16BE(2) === 0;
}

/** The records of one batch. Their bytes are views of a larger buffer. */
export async function recordsOf(batch: Buffer, partition: Partition): Promise<RawKafkaRecord[]> {
  if (batch.readInt32BE(Field.count) === 0) return [];
  const compression = COMPRESSIONS[batch.readInt16BE(Field.attributes) & Attribute.codec];
  if (!compression) throw new SetupError(`The records of ${placeOf(partition)} use an unknown compression.`);
  const body = (await codecOf(compression)).decompress(batch.subarray(Field.records));
  return parseRecords(batch, Buffer.from(body.buffer, body.byteOffset, body.length), partition);
}

function parseRecords(batch: Buffer, body: Buffer, { topic, partition }: Partition): RawKafkaRecord[] {
  let at = 0;
  const varint = (): number => {
    let zigzag = 0;
    for (let scale = 1; at < body.length; scale *= 128) {
      const byte = body[at++]!;
      zigzag += (byte & 0x7f) * scale;
      if (byte < 0x80) return zigzag % 2 === 0 ? zigzag / 2 : -(zigzag + 1) / 2;
    }
    throw new Error(`A batch of Kafka records in ${placeOf({ topic, partition })} ends too early.`);
  };
  const bytes = (): Buffer | null => {
    const length = varint();
    if (length < 0) return null;
    at += length;
    return body.subarray(at - length, at);
  };

  const baseOffset = readInt64(batch, Field.baseOffset);
  const baseTimestamp = readInt64(batch, Field.baseTimestamp);
  const isAppendTime = batch.readInt16BE(Field.attributes) & Attribute.logAppendTime;
  const appendTime = isAppendTime ? readInt64(batch, Field.maxTimestamp) : undefined;
  const records: RawKafkaRecord[] = [];
  for (let left = batch.readInt32BE(Field.count); left > 0; left--) {
    varint(); // length
    at++; // attributes
    const createTime = baseTimestamp + varint();
    const offset = baseOffset + varint();
    const key = bytes();
    const value = bytes();
    const headers: [string, Buffer | null][] = [];
    for (let count = varint(); count > 0; count--) headers.push([String(bytes()), bytes()]);
    records.push({ topic, partition, offset, timestamp: appendTime ?? createTime, key, value, headers });
  }
  return records;
}
