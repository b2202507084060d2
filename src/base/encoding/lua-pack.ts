/*
 * Packs the arguments of Lua scripts, in the subset of MessagePack that Redis's `cmsgpack` understands. `cmsgpack` refuses
 * the binary type but accepts any bytes in a string, and no general encoder writes bytes that way. One packed argument is
 * also far cheaper to send than thousands of small ones.
 */
import { ByteWriter } from './byte-writer.js';
import * as Tag from './tags.js';

/** Bytes that are already packed, to be spliced in as they are. */
export class Packed {
  constructor(readonly bytes: Buffer) {}
}

export type LuaInput = string | number | boolean | Uint8Array | Packed | readonly LuaInput[];
export type LuaOutput = Buffer | number | boolean | undefined | LuaOutput[];

const scratch = new ByteWriter();

/** The result owns its memory, so keeping it pins nothing else. */
export function packForLua(value: LuaInput): Buffer {
  scratch.end = 0;
  writeForLua(scratch, value);
  return scratch.take();
}

export function writeForLua(writer: ByteWriter, value: LuaInput): void {
  if (typeof value === 'string') {
    writer.text(value);
  } else if (ArrayBuffer.isView(value)) {
    writer.textHeader(value.length);
    writer.copy(value);
  } else if (typeof value === 'number') {
    writer.number(value);
  } else if (typeof value === 'boolean') {
    writer.byte(value ? Tag.TRUE : Tag.FALSE);
  } else if (value instanceof Packed) {
    writer.copy(value.bytes);
  } else {
    writer.arrayHeader(value.length);
    for (const item of value) writeForLua(writer, item);
  }
}

/** The size of the header of the text or array that starts here. */
export function headerBytesAt(bytes: Buffer, at: number): number {
  const tag = bytes[at]!;
  if (tag < Tag.NIL) return 1;
  return tag === Tag.TEXT_8 ? 2 : tag === Tag.TEXT_16 || tag === Tag.ARRAY_16 ? 3 : 5;
}

export function textLengthAt(bytes: Buffer, at: number): number {
  const tag = bytes[at]!;
  if (tag >= Tag.SHORT_TEXT && tag < Tag.NIL) return tag - Tag.SHORT_TEXT;
  if (tag === Tag.TEXT_8) return bytes[at + 1]!;
  if (tag === Tag.TEXT_16 || tag === Tag.TEXT_32) return bytes.readUIntBE(at + 1, tag === Tag.TEXT_16 ? 2 : 4);
  throw unexpected(bytes, at);
}

export function arrayLengthAt(bytes: Buffer, at: number): number {
  const tag = bytes[at]!;
  if (tag >= Tag.SHORT_ARRAY && tag < Tag.SHORT_TEXT) return tag - Tag.SHORT_ARRAY;
  if (tag === Tag.ARRAY_16 || tag === Tag.ARRAY_32) return bytes.readUIntBE(at + 1, tag === Tag.ARRAY_16 ? 2 : 4);
  throw unexpected(bytes, at);
}

function unexpected(bytes: Buffer, at: number): Error {
  return new Error(`Byte ${at} of a packed value has the unexpected type 0x${bytes.readUInt8(at).toString(16)}.`);
}

/** Strings come back as slices of `bytes`. */
export function unpackFromLua<T = LuaOutput>(bytes: Buffer): T {
  let at = 0;
  const unsigned = (width: number): number => {
    at += width;
    return bytes.readUIntBE(at - width, width);
  };
  const text = (length: number): Buffer => {
    at += length;
    return bytes.subarray(at - length, at);
  };
  const array = (length: number): LuaOutput[] => {
    const items: LuaOutput[] = [];
    while (items.length < length) items.push(read());
    return items;
  };
  const number = (tag: number): number => {
    const width = tag === 0xca ? 4 : tag === 0xcb ? 8 : 1 << (tag & 3);
    at += width;
    if (tag === 0xca) return bytes.readFloatBE(at - 4);
    if (tag === 0xcb) return bytes.readDoubleBE(at - 8);
    if (width === 8) return Number(bytes.readBigInt64BE(at - 8));
    return tag < 0xd0 ? bytes.readUIntBE(at - width, width) : bytes.readIntBE(at - width, width);
  };
  const read = (): LuaOutput => {
    const tag = bytes.readUInt8(at++);
    if (tag >= 0xa0 && tag < 0xc0) return text(tag & 31);
    if (tag >= 0xd9 && tag <= 0xdb) return text(unsigned(1 << (tag - 0xd9)));
    if (tag >= 0x90 && tag < 0xa0) return array(tag & 15);
    if (tag === 0xdc || tag === 0xdd) return array(unsigned(tag === 0xdc ? 2 : 4));
    if (tag < 0x80) return tag;
    if (tag >= 0xe0) return tag - 256;
    if (tag >= 0xca && tag <= 0xd3) return number(tag);
    if (tag === 0xc2 || tag === 0xc3) return tag === 0xc3;
    if (tag === 0xc0) return undefined;
    throw unexpected(bytes, at - 1);
  };
  return read() as T;
}
