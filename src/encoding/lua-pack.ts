/**
 * The part of MessagePack that Redis's `cmsgpack` understands. It refuses the binary type but passes any bytes as a
 * string, which no general encoder offers. One packed argument is also far cheaper than thousands of small ones.
 */

/** Bytes that are already packed, to be spliced in as they are. */
export class Packed {
  constructor(readonly bytes: Buffer) {}
}

export type LuaInput = string | number | boolean | Uint8Array | Packed | readonly LuaInput[];
export type LuaOutput = Buffer | number | boolean | undefined | LuaOutput[];

const SCRATCH_BYTES = 1 << 20;
let scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
let end = 0;

/** The result owns its memory, so keeping it pins nothing else. */
export function packForLua(value: LuaInput): Buffer {
  end = 0;
  write(value);
  const packed = Buffer.allocUnsafeSlow(end);
  scratch.copy(packed, 0, 0, end);
  if (scratch.length > 16 * SCRATCH_BYTES) scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  return packed;
}

function write(value: LuaInput): void {
  if (typeof value === 'string') {
    writeText(value);
  } else if (value instanceof Uint8Array) {
    reserve(5 + value.length);
    writeLength(value.length, 32, 0xa0, 0xdb);
    scratch.set(value, end);
    end += value.length;
  } else if (typeof value === 'number') {
    reserve(9);
    scratch[end] = 0xcb;
    end = scratch.writeDoubleBE(value, end + 1);
  } else if (typeof value === 'boolean') {
    reserve(1);
    scratch[end++] = value ? 0xc3 : 0xc2;
  } else if (value instanceof Packed) {
    reserve(value.bytes.length);
    end += value.bytes.copy(scratch, end);
  } else {
    reserve(5);
    writeLength(value.length, 16, 0x90, 0xdd);
    for (const item of value) write(item);
  }
}

function writeText(text: string): void {
  reserve(5 + 3 * text.length);
  // Short ASCII is the common case, and a loop beats a call into native code there.
  if (text.length < 32) {
    let index = 0;
    for (; index < text.length && text.charCodeAt(index) < 0x80; index++) {
      scratch[end + 1 + index] = text.charCodeAt(index);
    }
    if (index === text.length) {
      scratch[end] = 0xa0 | index;
      end += 1 + index;
      return;
    }
  }
  writeLength(Buffer.byteLength(text), 32, 0xa0, 0xdb);
  end += scratch.write(text, end);
}

function writeLength(length: number, shortBelow: number, shortTag: number, longTag: number): void {
  if (length < shortBelow) {
    scratch[end++] = shortTag | length;
  } else {
    scratch[end] = longTag;
    end = scratch.writeUInt32BE(length, end + 1);
  }
}

function reserve(bytes: number): void {
  if (end + bytes <= scratch.length) return;
  const larger = Buffer.allocUnsafeSlow(2 * (end + bytes));
  scratch.copy(larger, 0, 0, end);
  scratch = larger;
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
    throw new Error(`Byte ${at - 1} of a packed value has the unexpected type 0x${tag.toString(16)}.`);
  };
  return read() as T;
}
