import { type Options, Packr } from 'msgpackr';

// These options are part of the stored format. Record definitions are inline, so every encoded value stands alone.
const packr = new Packr({ moreTypes: true, useBigIntExtension: true, copyBuffers: true, useToJSON: false } as Options);

/** The result is a slice of a shared buffer: copy it before keeping it for long. */
export function encode(value: unknown): Buffer {
  return packr.pack(value);
}

export function decode<T = unknown>(bytes: Uint8Array): T {
  return packr.unpack(bytes) as T;
}
