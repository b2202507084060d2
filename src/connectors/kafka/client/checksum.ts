const CASTAGNOLI = 0x82f63b78;
const STRIDE = 16;

/** Slicing-by-16 tables: row n holds each byte's contribution to the checksum when n more bytes follow it. */
const TABLE = new Int32Array(STRIDE * 256);
for (let at = 0; at < TABLE.length; at++) {
  let crc = at < 256 ? at : TABLE[at - 256]!;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? CASTAGNOLI : 0);
  TABLE[at] = crc;
}

/** The contribution of four bytes when `following` more bytes come after them. */
const contribution = (word: number, following: number): number =>
  TABLE[(following + 3) * 256 + (word & 255)]! ^
  TABLE[(following + 2) * 256 + ((word >>> 8) & 255)]! ^
  TABLE[(following + 1) * 256 + ((word >>> 16) & 255)]! ^
  TABLE[following * 256 + (word >>> 24)]!;

/**
 * CRC-32C, 16 bytes at a time. kafkajs takes one byte at a time, which costs as much as the rest of reading a record.
 */
export function checksum(bytes: Buffer): number {
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let crc = -1;
  let at = 0;
  for (const last = bytes.length - STRIDE; at <= last; at += STRIDE) {
    crc =
      contribution(words.getInt32(at + 12, true), 0) ^
      contribution(words.getInt32(at + 8, true), 4) ^
      contribution(words.getInt32(at + 4, true), 8) ^
      contribution(words.getInt32(at, true) ^ crc, 12);
  }
  for (; at < bytes.length; at++) crc = TABLE[(crc ^ bytes[at]!) & 255]! ^ (crc >>> 8);
  return ~crc >>> 0;
}
