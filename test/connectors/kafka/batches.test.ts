import fc from 'fast-check';
import { expect, test } from 'vitest';
import { checksum } from '../../../src/connectors/kafka/client/checksum.js';
import { recordsOf } from '../../../src/connectors/kafka/client/read-batches.js';
import { writeBatch } from '../../../src/connectors/kafka/client/write-batch.js';

const PRODUCER = { transactionalId: null, producerId: '1', producerEpoch: 0 };
const PARTITION = { topic: 'orders', partition: 3 };

/** The definition, a bit at a time. */
function crc32C(bytes: Buffer): number {
  let crc = -1;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0x82f63b78 : crc >>> 1;
  }
  return ~crc >>> 0;
}

const bytes = fc.uint8Array({ maxLength: 200, size: 'max' }).map((array) => Buffer.from(array));

test('the checksum is CRC-32C, at any length and alignment', () => {
  expect(checksum(Buffer.from('123456789'))).toBe(0xe3069283);
  fc.assert(
    fc.property(bytes, fc.nat(7), (whole, skipped) => {
      expect(checksum(whole.subarray(skipped))).toBe(crc32C(whole.subarray(skipped)));
    }),
  );
});

test('records are read as they were written, however far their times lie apart', async () => {
  const record = fc.record({
    key: fc.option(bytes),
    value: fc.option(bytes),
    headers: fc.array(fc.tuple(fc.string(), fc.option(bytes)), { maxLength: 3 }),
    timestamp: fc.integer({ min: 0, max: 2 ** 48 }),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(record, { minLength: 1 }), async (records) => {
      const outgoing = records.map((each) => ({
        ...each,
        headers: each.headers.map(([name, value]): [Buffer, Buffer | null] => [Buffer.from(name), value]),
      }));
      const cursor = (await recordsOf(await writeBatch(outgoing, PRODUCER, 0, 'none'), PARTITION))!;
      const read = [];
      while (cursor.next()) read.push(cursor.raw());
      expect(read).toEqual(records.map((each, offset) => ({ ...each, ...PARTITION, offset })));
    }),
  );
});

test('a batch that ends within a record is refused', async () => {
  const record = { key: null, value: Buffer.from('{"amount":5}'), headers: [], timestamp: 0 };
  const batch = await writeBatch([record], PRODUCER, 0, 'none');
  const cursor = (await recordsOf(batch.subarray(0, -4), PARTITION))!;
  expect(() => cursor.next()).toThrow('A batch of Kafka records in topic orders partition 3 ends too early.');
});
