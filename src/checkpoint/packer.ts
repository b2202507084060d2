import type { ObjectPart } from './archive.js';

/** Objects hold many groups, since requests to S3 cost money, but stay small enough to keep in memory. */
export const OBJECT_BYTES: number = 4 * 1024 * 1024;
/** Writes overlap because each mostly waits: for the store, or on a busy worker for the event loop. */
const WRITES_AT_ONCE = 4;

/** The parts of an object that is not full yet. */
class PartBuffer {
  private parts: ObjectPart[] = [];
  private bytes = 0;

  constructor(private readonly fullBytes: number) {}

  /** Returns whether the object is now full. */
  add(part: ObjectPart): boolean {
    this.parts.push(part);
    this.bytes += part[2].length;
    return this.bytes >= this.fullBytes;
  }

  take(): ObjectPart[] {
    this.bytes = 0;
    return this.parts.splice(0);
  }
}

/** Regroups lists of parts, in order, into lists of about `objectBytes` each. */
export async function* inObjects(
  lists: AsyncIterable<Iterable<ObjectPart>> | Iterable<Iterable<ObjectPart>>,
  objectBytes: number = OBJECT_BYTES,
): AsyncGenerator<ObjectPart[]> {
  const buffer = new PartBuffer(objectBytes);
  for await (const list of lists) for (const part of list) if (buffer.add(part)) yield buffer.take();
  const rest = buffer.take();
  if (rest.length > 0) yield rest;
}

/** Collects parts into objects and writes them. The writes begin in order, but may finish in any order. */
export class Packer {
  private readonly buffer = new PartBuffer(OBJECT_BYTES);
  /** The newest epoch of any part added so far. */
  private epoch = 0;
  private readonly writing: Promise<void>[] = [];

  constructor(private readonly write: (parts: ObjectPart[], epoch: number) => Promise<void>) {}

  async add(part: ObjectPart, epoch: number): Promise<void> {
    this.epoch = Math.max(this.epoch, epoch);
    if (this.buffer.add(part)) await this.endObject();
  }

  /** Starts writing the current object even if it is not full, so that later parts go into a new one. */
  async endObject(): Promise<void> {
    const parts = this.buffer.take();
    if (parts.length === 0) return;
    const written = this.write(parts, this.epoch);
    // Avoids an unhandled rejection. The error is thrown where the write is awaited, unless an earlier one fails first.
    written.catch(() => {});
    if (this.writing.push(written) >= WRITES_AT_ONCE) await this.writing.shift();
  }

  /** Resolves once every part is stored. */
  async flush(): Promise<void> {
    await this.endObject();
    await Promise.all(this.writing.splice(0));
  }
}
