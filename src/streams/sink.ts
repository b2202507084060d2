import type { Logger } from '../base/log/log.js';
import type { MessageHeaders } from '../dispatcher/headers.js';

/**
 * When output is delivered to a sink: `'exactly-once'` after the next checkpoint, or `'on-commit'` as soon as it is
 * committed to Redis, at the price of possible repeats if Redis loses data.
 */
export type Delivery = 'exactly-once' | 'on-commit';

/**
 * A destination for output. The job keeps output in a numbered log and hands it over in order, each batch with a
 * position. A sink that stores the position atomically with the batch is exactly-once; any other is at-least-once.
 *
 * A `SetupError` from any method stops the worker. After any other error the sink is closed and opened again.
 */
export interface Sink<T> {
  /** The delivery to use when the job names none. The default is `'exactly-once'`. */
  readonly delivery?: Delivery;
  /** Runs when a worker starts, so that a wrong path or password fails at once. It must not disturb an open writer. */
  check?(context: SinkContext): Promise<void>;
  /**
   * Opens one lane. A stalled worker may still hold an older writer of that lane. An exactly-once sink must first fence
   * that writer, so that it can write no more, and only then read the stored position.
   */
  open(context: SinkContext): Promise<SinkWriter<T>>;
}

/** What a sink is told about the job that writes to it. */
export interface SinkContext {
  /** The job's name. */
  readonly job: string;
  /** The id given to `stream.sink`. */
  readonly id: string;
  /** Identifies the job's state. It survives restores, and changes when the job starts afresh or from a savepoint. */
  readonly instance: string;
  /**
   * The earlier instances whose output this one continues exactly, as each was stopped with a savepoint. Oldest first.
   */
  readonly predecessors?: readonly string[];
  /** Output is written in independent lanes, one per shard, each with its own position. */
  readonly lane: number;
  /** Aborted when the work is no longer wanted: the lane moves away, or the worker stops. */
  readonly signal: AbortSignal;
  /** The worker's log. */
  readonly log: Logger;
}

/** One open lane. Calls to `write` never overlap. */
export interface SinkWriter<T> {
  /** The position stored by the last successful `write` of this job, id and lane, if the sink keeps it. */
  readonly position?: string | undefined;
  /** Writes the whole batch and its position, or nothing. */
  write: (batch: SinkBatch<T>) => Promise<void>;
  /** Frees the writer. It is also called after a `write` has failed. */
  close(): Promise<void>;
}

/** Output to be written in one atomic step. */
export interface SinkBatch<T> {
  /** The records in order, in pieces, so that a large batch need not be in memory at once. Iterate it once. */
  readonly chunks: AsyncIterable<SinkChunk<T>>;
  /** Opaque text of at most 100 letters, digits and dashes. */
  readonly position: string;
  /**
   * Rejects a record that this sink can never write. It becomes a dead letter, and the batch continues. Once the chunks
   * have ended, await the result before storing the position, or a crash could lose the dead letter.
   */
  reject(record: T, error: unknown): void | Promise<void>;
}

/** Consecutive records of a batch. */
export interface SinkChunk<T> {
  /** The records, in the order of the output. */
  readonly records: T[];
  /** Each record's event time in epoch milliseconds, where it has one. */
  readonly times: (number | undefined)[];
  /** An id for `records[index]` that stays the same when the record is delivered again. */
  idOf(index: number): string;
  /** The message headers of `records[index]`, if it has any. */
  headersOf?(index: number): MessageHeaders | undefined;
}
