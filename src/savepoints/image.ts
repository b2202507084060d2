import type { Part } from '../checkpoint/archive.js';
import type { Definition } from '../streams/definition.js';

/**
 * A job's state at one moment, apart from how it lay in Redis. It has no shards and no output: its parts all belong to
 * key groups, and a group's entries are its whole mailbox, in order.
 */
export interface Image {
  readonly definition: Definition;
  /** Of groups and splits. */
  readonly positions: ReadonlyMap<string, Buffer>;
  readonly watermarks: Buffer | undefined;
  readonly splits: Buffer | undefined;
  /** About how much `parts` gives. */
  readonly bytes: number;
  /** A few megabytes at a time, each checked first. With `tasks`, the parts of other groups may be left out. */
  parts(tasks?: ReadonlySet<string>): AsyncIterable<Part[]>;
}

/** Objects stay small enough to keep in memory. */
export const OBJECT_BYTES: number = 4 * 1024 * 1024;

/** Cuts and joins lists of parts, in order, to about the size of an object. */
export async function* inObjects(lists: AsyncIterable<Part[]>): AsyncGenerator<Part[]> {
  let parts: Part[] = [];
  let bytes = 0;
  for await (const list of lists) {
    for (const part of list) {
      parts.push(part);
      bytes += part[2].length;
      if (bytes < OBJECT_BYTES) continue;
      yield parts;
      parts = [];
      bytes = 0;
    }
  }
  if (parts.length > 0) yield parts;
}

export const groupOf = (task: string): number => Number(task.slice('group:'.length));

export function positionsFrom(stored: Record<string, string>): Map<string, Buffer> {
  return new Map(Object.entries(stored).map(([task, text]) => [task, Buffer.from(text, 'base64')]));
}

export function positionsAsText(positions: ReadonlyMap<string, Buffer>): Record<string, string> {
  return Object.fromEntries(Array.from(positions, ([task, position]) => [task, position.toString('base64')]));
}
