import { type Options, Packr } from 'msgpackr';
import { ByteWriter } from './byte-writer.js';
import { FallbackWriter } from './fallback-writer.js';
import { PlainReader } from './plain-reader.js';
import { PlainWriter } from './plain-writer.js';
import { BYTES_32 } from './tags.js';

const NEEDS_FALLBACK = Symbol('needs the fallback writer');

/**
 * msgpackr asks this before it writes an object's fields, and is stopped where it would go wrong:
 * - It keeps a tree of the field names it has seen, whose nodes have a property `__keys__` of its own. A field of that
 *   name takes the property's place, which makes later values undecodable.
 * - It takes a typed array of another realm for a plain object. Under Jest, even a `Buffer` can be one.
 */
function useRecords(object: object): true {
  if ('__keys__' in object || ArrayBuffer.isView(object)) throw NEEDS_FALLBACK;
  return true;
}

// These options are part of the stored format. Record definitions are inline, so every encoded value stands alone.
const packr = new Packr({
  moreTypes: true,
  useBigIntExtension: true,
  copyBuffers: true,
  useToJSON: false,
  useRecords,
} as Options);

/** The result is a slice of a shared buffer: copy it before keeping it for long. */
export function encode(value: unknown): Buffer {
  try {
    return packr.pack(value);
  } catch (error) {
    if (error !== NEEDS_FALLBACK) throw error;
    const writer = new FallbackWriter((leaf) => packr.pack(leaf));
    writer.value(value);
    return writer.finish();
  }
}

export function decode<T = unknown>(bytes: Uint8Array): T {
  return packr.unpack(bytes) as T;
}

const scratch = new PlainWriter();

/** Like `encode`, and quicker for small plain data. The result is the start of a writer that the next call overwrites. */
export function encodeSmall(value: unknown): ByteWriter {
  scratch.rewind(0, 0);
  if (!scratch.plain(value)) scratch.copy(encode(value));
  return scratch;
}

/** Like `decode`, and quicker for small plain data. */
export function decodeSmall<T = unknown>(bytes: Buffer, from = 0, to: number = bytes.length): T {
  const reader = new PlainReader(bytes, from);
  const value = reader.value() as T;
  return reader.isPlain && reader.at === to ? value : decode<T>(bytes.subarray(from, to));
}

/** Like `encode` for rows of two texts and many bytes. The result is in pieces, so that those are not copied. */
export function encodeBulky(rows: readonly (readonly [string, string, Uint8Array])[]): Uint8Array[] {
  const writer = new ByteWriter();
  writer.arrayHeader(rows.length);
  const pieces: Uint8Array[] = [writer.finish()];
  for (const [first, second, bytes] of rows) {
    writer.arrayHeader(3);
    writer.text(first);
    writer.text(second);
    writer.tagged32(BYTES_32, bytes.length);
    pieces.push(writer.finish(), bytes);
  }
  return pieces;
}
