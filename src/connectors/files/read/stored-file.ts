/** Bytes in order. `next` gives `undefined` when there are none for now; a file that grows has more later. */
export interface ByteStream {
  next(): Promise<Buffer | undefined>;
  close(): void;
}

/** An open file or object. */
export interface StoredFile {
  /** Its path or address, for messages. */
  readonly name: string;
  /** Changes whenever the content does, and sometimes when it does not. */
  stamp(): Promise<string | undefined>;
  size(): Promise<number>;
  bytesFrom(offset: number): ByteStream;
  close(): Promise<void>;
}

/** How much is read, and decoded, in one step. */
export const CHUNK_BYTES: number = 64 * 1024;

/** The bytes already read are no longer those of the file, so the next ones would not continue them. */
export class RewrittenError extends Error {
  override name = 'RewrittenError';

  constructor(name: string) {
    super(`${name} changed while it was being read.`);
  }
}

/** Hands out what `read` fetches in pieces of at most `CHUNK_BYTES`. */
export function inChunks(read: () => Promise<Buffer | undefined>): ByteStream {
  let held: Buffer | undefined;
  const next = async (): Promise<Buffer | undefined> => {
    if (!held?.length) held = await read();
    const chunk = held?.subarray(0, CHUNK_BYTES);
    held = held?.subarray(CHUNK_BYTES);
    return chunk;
  };
  return { next, close() {} };
}

const ZEROS = Buffer.alloc(CHUNK_BYTES);

/** How many zero bytes a chunk starts with. */
export function leadingZeros(chunk: Buffer): number {
  const isAllZeros = chunk.equals(ZEROS.subarray(0, chunk.length));
  const first = isAllZeros ? -1 : chunk.findIndex((byte) => byte !== 0);
  return first < 0 ? chunk.length : first;
}
