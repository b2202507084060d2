import { Writes } from '../state/writes.js';

/** Bounds on one chunk, which a restore applies in one script. */
const MAX_CHUNK_WRITES = 5000;
const MAX_CHUNK_BYTES = 1024 * 1024;

/** Cuts writes, each to another field, into packed chunks. */
export class Chunker {
  private readonly chunks: Buffer[] = [];
  private writes = new Writes();
  private bytes = 0;

  /** Where to put one more write of that size. */
  roomFor(bytes: number): Writes {
    if (this.writes.count >= MAX_CHUNK_WRITES || this.bytes >= MAX_CHUNK_BYTES) {
      this.chunks.push(this.writes.pack());
      this.writes = new Writes();
      this.bytes = 0;
    }
    this.bytes += bytes;
    return this.writes;
  }

  /** Ends its use. */
  pack(): Buffer[] {
    if (this.writes.count > 0) this.chunks.push(this.writes.pack());
    return this.chunks;
  }
}
