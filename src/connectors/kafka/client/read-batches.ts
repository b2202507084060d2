import { messageOf } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import type { FetchedPartition, Partition } from '../kafkajs/requests.js';
import { Attribute, Field, FORMAT, readInt64 } from './batch-header.js';
import { checksum } from './checksum.js';
import { placeOf } from './cluster.js';
import { COMPRESSIONS, codecOf } from './compression.js';
import { RecordCursor } from './record-cursor.js';

/** The committed data of one fetch. */
export interface Committed {
  /** Batches that are still encoded. The first may begin before the offset that was asked for. */
  batches: Buffer[];
  /** The next offset to fetch. It is past any transaction markers, aborted batches and gaps left by compaction. */
  next: number;
  /** The leader epoch in which all the batches were written, or `undefined` if the fetch held no whole batch. */
  epoch: number | undefined;
}

/**
 * Drops control batches and the batches of aborted transactions. The broker lists the first offset of each aborted
 * transaction that overlaps the fetch, and such a transaction lasts until its producer's next abort marker. The scan
 * stops before a batch of another leader epoch, so that the reader can check for log truncation there.
 */
export function committedBatches(fetched: FetchedPartition, from: number): Committed {
  const { bytes } = fetched;
  const upcoming = fetched.aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint>();
  const batches: Buffer[] = [];
  let next = from;
  let epoch: number | undefined;
  for (let at = 0; at + Field.checksum <= bytes.length; ) {
    const end = at + Field.leaderEpoch + bytes.readUInt32BE(at + Field.length);
    if (end > bytes.length) break;
    const batch = bytes.subarray(at, end);
    at = end;
    checkBatch(batch, fetched);
    epoch ??= batch.readInt32BE(Field.leaderEpoch);
    if (epoch !== batch.readInt32BE(Field.leaderEpoch)) break;
    const last = readInt64(batch, Field.baseOffset) + batch.readInt32BE(Field.lastOffsetDelta);
    next = Math.max(next, last + 1);
    while (upcoming.length > 0 && upcoming.at(-1)!.firstOffset <= last) aborting.add(upcoming.pop()!.producerId);
    const attributes = batch.readInt16BE(Field.attributes);
    const producerId = batch.readBigInt64BE(Field.producerId);
    if (attributes & Attribute.control) {
      if (isAbortMarker(batch, fetched)) aborting.delete(producerId);
    } else if (!(attributes & Attribute.transactional && aborting.has(producerId))) batches.push(batch);
  }
  return { batches, next, epoch };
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

/** A control record's key is a version and a type, where type 0 means abort. Control batches are never compressed. */
function isAbortMarker(batch: Buffer, partition: Partition): boolean {
  const marker = new RecordCursor(batch, batch.subarray(Field.records), partition);
  return marker.next() && marker.raw().key?.readInt16BE(2) === 0;
}

export function isCompressed(batch: Buffer): boolean {
  return (batch.readInt16BE(Field.attributes) & Attribute.codec) !== 0;
}

/** Decompresses a batch, and returns a cursor over its records, or `undefined` if it has none. */
export async function recordsOf(batch: Buffer, partition: Partition): Promise<RecordCursor | undefined> {
  if (batch.readInt32BE(Field.count) === 0) return undefined;
  const compression = COMPRESSIONS[batch.readInt16BE(Field.attributes) & Attribute.codec];
  if (!compression) throw new SetupError(`The records of ${placeOf(partition)} use an unknown compression.`);
  const codec = await codecOf(compression);
  let body: Uint8Array;
  try {
    body = codec.decompress(batch.subarray(Field.records));
  } catch (cause) {
    const place = `${placeOf(partition)} offset ${readInt64(batch, Field.baseOffset)}`;
    throw new Error(`The ${compression} batch at Kafka ${place} is damaged, or holds over 1 GiB: ${messageOf(cause)}`);
  }
  return new RecordCursor(batch, Buffer.from(body.buffer, body.byteOffset, body.length), partition);
}
