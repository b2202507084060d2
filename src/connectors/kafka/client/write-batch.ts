import type { ProducerIdentity } from '../kafkajs/requests.js';
import { Attribute, Field, FORMAT } from './batch-header.js';
import { checksum } from './checksum.js';
import { COMPRESSIONS, codecOf, type KafkaCompression } from './compression.js';

export interface OutgoingRecord {
  key: Uint8Array | null;
  value: Uint8Array | null;
  headers: [name: Uint8Array, value: Uint8Array | null][];
  timestamp: number;
}

/** An upper bound on the record's size in a batch, in bytes. */
export function sizeOf({ key, value, headers }: OutgoingRecord): number {
  let size = 36 + (key?.length ?? 0) + (value?.length ?? 0);
  for (const [name, content] of headers) size += 10 + name.length + (content?.length ?? 0);
  return size;
}

/** Encodes one or more records as a batch. */
export async function writeBatch(
  records: OutgoingRecord[],
  producer: ProducerIdentity,
  sequence: number,
  compression: KafkaCompression,
): Promise<Buffer> {
  const body = (await codecOf(compression)).compress(writeRecords(records));
  const batch = Buffer.concat([Buffer.alloc(Field.records), body]);
  const transactional = producer.transactionalId === null ? 0 : Attribute.transactional;
  const maxTimestamp = records.reduce((max, { timestamp }) => Math.max(max, timestamp), 0);
  batch.writeInt32BE(batch.length - Field.leaderEpoch, Field.length);
  batch.writeInt32BE(-1, Field.leaderEpoch);
  batch.writeInt8(FORMAT, Field.magic);
  batch.writeInt16BE(COMPRESSIONS.indexOf(compression) | transactional, Field.attributes);
  batch.writeInt32BE(records.length - 1, Field.lastOffsetDelta);
  batch.writeBigInt64BE(BigInt(records[0]!.timestamp), Field.baseTimestamp);
  batch.writeBigInt64BE(BigInt(maxTimestamp), Field.maxTimestamp);
  batch.writeBigInt64BE(BigInt(producer.producerId), Field.producerId);
  batch.writeInt16BE(producer.producerEpoch, Field.producerEpoch);
  batch.writeInt32BE(sequence, Field.baseSequence);
  batch.writeInt32BE(records.length, Field.count);
  batch.writeUInt32BE(checksum(batch.subarray(Field.attributes)), Field.checksum);
  return batch;
}

const zigzag = (value: number): number => (value < 0 ? -2 * value - 1 : 2 * value);

function varintSize(value: number): number {
  let size = 1;
  for (let rest = zigzag(value); rest >= 128; rest = Math.floor(rest / 128)) size++;
  return size;
}

const bytesSize = (bytes: Uint8Array | null): number => (bytes ? varintSize(bytes.length) + bytes.length : 1);

function writeRecords(records: OutgoingRecord[]): Buffer {
  const body = Buffer.allocUnsafe(records.reduce((sum, record) => sum + sizeOf(record), 0));
  let at = 0;
  const varint = (value: number): void => {
    let rest = zigzag(value);
    for (; rest >= 128; rest = Math.floor(rest / 128)) body[at++] = (rest % 128) + 128;
    body[at++] = rest;
  };
  const bytes = (content: Uint8Array | null): void => {
    varint(content?.length ?? -1);
    if (content) body.set(content, at);
    at += content?.length ?? 0;
  };

  for (const [index, { key, value, headers, timestamp }] of records.entries()) {
    const timeDelta = timestamp - records[0]!.timestamp;
    let length = 1 + varintSize(timeDelta) + varintSize(index) + bytesSize(key) + bytesSize(value);
    for (const [name, content] of headers) length += bytesSize(name) + bytesSize(content);
    varint(length + varintSize(headers.length));
    body[at++] = 0; // attributes
    varint(timeDelta);
    varint(index);
    bytes(key);
    bytes(value);
    varint(headers.length);
    for (const [name, content] of headers) {
      bytes(name);
      bytes(content);
    }
  }
  return body.subarray(0, at);
}
