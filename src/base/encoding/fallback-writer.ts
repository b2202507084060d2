import { ByteWriter } from './byte-writer.js';
import { kindOf } from './kind.js';
import * as Tag from './tags.js';

/** The index of each name is msgpackr's code for that type. */
const TYPED_ARRAYS = 'Int8 Uint8 Uint8Clamped Int16 Uint16 Int32 Uint32 Float32 Float64 BigInt64 BigUint64'
  .split(' ')
  .map((name) => `${name}Array`);

/**
 * Writes the values that msgpackr's packer gets wrong (see `codec.ts`), in bytes that its unpacker reads. It writes
 * containers and bytes itself, and leaves primitives and dates to `packLeaf`.
 */
export class FallbackWriter extends ByteWriter {
  /** The id of each record definition written so far. The key is the list of field names as JSON. */
  private readonly ids = new Map<string, number>();

  constructor(private readonly packLeaf: (leaf: unknown) => Uint8Array) {
    super();
  }

  value(value: unknown): void {
    if (typeof value !== 'object' || value === null || value instanceof Date) {
      this.copy(this.packLeaf(value));
    } else if (Array.isArray(value)) {
      this.arrayHeader(value.length);
      for (const item of value) this.value(item);
    } else if (value instanceof Set) {
      this.extension(Tag.SET, 0);
      this.value([...value]);
    } else if (value instanceof Map) {
      this.tagged32(Tag.MAP_32, value.size);
      for (const entry of value) for (const part of entry) this.value(part);
    } else if (ArrayBuffer.isView(value)) {
      this.view(value);
    } else {
      this.startObject(Object.keys(value));
      for (const part of Object.values(value)) this.value(part);
    }
  }

  private startObject(names: string[]): void {
    const { ids } = this;
    const list = JSON.stringify(names);
    const known = ids.get(list);
    if (known !== undefined) {
      this.byte(known);
      return;
    }
    // A reader takes the newest definition of an id, so ids can be used again once all are taken.
    if (Tag.FIRST_SHAPE + ids.size > Tag.LAST_SHAPE) ids.clear();
    const id = Tag.FIRST_SHAPE + ids.size;
    ids.set(list, id);
    this.extension(Tag.DEFINITION, id);
    this.value(names);
  }

  private view(view: ArrayBufferView): void {
    const kind = kindOf(view);
    if (kind === 'Buffer') {
      this.tagged32(Tag.BYTES_32, view.byteLength);
    } else {
      this.tagged32(Tag.EXTENSION_32, 1 + view.byteLength);
      this.byte(Tag.TYPED_ARRAY);
      this.byte(TYPED_ARRAYS.indexOf(kind));
    }
    this.copy(new Uint8Array(view.buffer, view.byteOffset, view.byteLength));
  }
}
