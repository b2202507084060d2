import { parseTask, type Task } from '../../dispatcher/tasks.js';
import type { Definition } from '../../streams/definition.js';
import type { ObjectPart } from '../archive.js';

/**
 * A job's state at one moment, independent of its layout in Redis. An image has no shards and no output: all its parts
 * belong to key groups, and a group's entries are its whole mailbox, in order.
 */
export interface Image {
  readonly definition: Definition;
  /** The encoded positions of key groups and splits, by task name. */
  readonly positions: ReadonlyMap<string, Buffer>;
  readonly watermarks: Buffer | undefined;
  readonly splits: Buffer | undefined;
  /** The approximate total size of `parts`. */
  readonly bytes: number;
  /** Yields a few megabytes at a time, after verifying their checksum. With `tasks`, other groups may be left out. */
  parts(tasks?: ReadonlySet<string>): AsyncIterable<ObjectPart[]>;
}

/** The number of the group that a part of an image belongs to. */
export const groupOf = (task: string): number => (parseTask(task) as Task & { kind: 'group' }).group;
