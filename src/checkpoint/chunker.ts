import { Writes } from '../state/writes.js';

/** Bounds on one chunk, which a restore applies in one script. */
const MAX_CHUNK_WRITES = 5000;
const MAX_CHUNK_BYTES = 1024 * 1024;

/** Splits writes into packed chunks of bounded size. No two of the writes may be to the same field. */
export class Chunker {
  private readonly chunks: Buffer[] = [];
  private writes = new Writes();
  private bytes = 0;

  /** Returns the chunk to which the caller must add its next write, which has about this many bytes. */
  roomFor(bytes: number): Writes {
    if (this.writes.count >= MAX_CHUNK_WRITES || this.bytes >= MAX_CHUNK_BYTES) {
      this.chunks.push(this.writes.pack());
      this.writes = new Writes();
      this.bytes = 0;
    }
    this.bytes += bytes;
    return this.writes;
  }

  /** Returns all chunks. The chunker must not be used afterwards. */
  pack(): Buffer[] {
    if (this.writes.count > 0) this.chunks.push(this.writes.pack());
    return this.chunks;
  }
}
