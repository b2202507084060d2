import { parseTask, type Task } from '../../dispatcher/tasks.js';
import type { Definition } from '../../streams/definition.js';
import type { ObjectPart } from '../archive.js';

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
  parts(tasks?: ReadonlySet<string>): AsyncIterable<ObjectPart[]>;
}

/** The number of the group that a part of an image belongs to. */
export const groupOf = (task: string): number => (parseTask(task) as Task & { kind: 'group' }).group;
