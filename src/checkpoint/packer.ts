import type { ObjectPart } from './archive.js';

/** Objects hold many groups, since requests to S3 cost money, but stay small enough to keep in memory. */
export const OBJECT_BYTES: number = 4 * 1024 * 1024;
/** A write is mostly waiting: for the store, or on a busy worker for its turn. */
const WRITES_AT_ONCE = 4;

/** The parts of an object that is not full yet. */
class Filling {
  private parts: ObjectPart[] = [];
  private bytes = 0;

  constructor(private readonly fullBytes: number) {}

  /** Returns whether it is full now. */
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

/** Cuts and joins lists of parts, in order, to about the size of an object. */
export async function* inObjects(
  lists: AsyncIterable<Iterable<ObjectPart>> | Iterable<Iterable<ObjectPart>>,
  objectBytes: number = OBJECT_BYTES,
): AsyncGenerator<ObjectPart[]> {
  const filling = new Filling(objectBytes);
  for await (const list of lists) for (const part of list) if (filling.add(part)) yield filling.take();
  const rest = filling.take();
  if (rest.length > 0) yield rest;
}

/** Gathers parts into objects. Their writes begin in order, and may end in any. */
export class Packer {
  private readonly filling = new Filling(OBJECT_BYTES);
  /** The newest that any part so far is from. */
  private epoch = 0;
  private readonly writing: Promise<void>[] = [];

  constructor(private readonly write: (parts: ObjectPart[], epoch: number) => Promise<void>) {}

  async add(part: ObjectPart, epoch: number): Promise<void> {
    this.epoch = Math.max(this.epoch, epoch);
    if (this.filling.add(part)) await this.endObject();
  }

  /** Puts later parts into another object. */
  async endObject(): Promise<void> {
    const parts = this.filling.take();
    if (parts.length === 0) return;
    const written = this.write(parts, this.epoch);
    // Its failure is thrown where it is awaited, unless an earlier one has ended the work.
    written.catch(() => {});
    if (this.writing.push(written) >= WRITES_AT_ONCE) await this.writing.shift();
  }

  /** Resolves once every part is stored. */
  async flush(): Promise<void> {
    await this.endObject();
    await Promise.all(this.writing.splice(0));
  }
}
