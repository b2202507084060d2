import type { ErrorReport } from '../base/describe.js';
import { decode } from '../base/encoding/codec.js';
import type { MessageHeaders } from './headers.js';

/** A message or record that could not be processed, kept with the reason. */
export interface DeadLetter {
  /** Identifies the dead letter for a retry or a discard. It is never reused within the job. */
  id: string;
  /** The id of the actor, step, source or sink where it failed. */
  operator: string;
  /** The key, unless the record failed before it was given one. */
  key?: string;
  /** The handler or input that the message was for. */
  handler?: string;
  /** The timer's name, when it was a timer that failed. */
  timer?: string;
  /** The message as it was before the first attempt, or a description of it if it could not be stored. */
  value: unknown;
  /** The message's event time, if it had one. */
  time?: number;
  /** The headers that the message or timer had, if any. A retry has them too. */
  headers?: MessageHeaders;
  /** Where in the input or the job the failure happened, such as a file and line. */
  place?: string;
  /** The error of the last attempt. */
  error: ErrorReport;
  /** How many attempts were made. */
  attempts: number;
  /** When it became a dead letter, in epoch milliseconds. */
  at: number;
  /**
   * Whether it can be retried, which is so for a message to an actor or a keyed step. These can only be discarded:
   * input that could not be read; a record that failed in a stateless step, `mapAsync` or a sink; a timer; a window's
   * firing.
   */
  retryable: boolean;
}

/** The result of retrying or discarding one dead letter. */
export interface DeadLetterResult {
  /** The id that was asked for. */
  id: string;
  /** `missing` means that the dead letter does not exist, or no longer does. One that is `not-retryable` is kept. */
  outcome: 'retried' | 'discarded' | 'missing' | 'not-retryable';
  /**
   * How many older dead letters of the same key this retry has overtaken, if any. They are kept, and retrying them
   * later would run older messages after this one.
   */
  overtakes?: number;
}

/** The result of retrying or discarding all dead letters. */
export interface DeadLetterCounts {
  /** How many were sent again. */
  retried: number;
  /** How many were deleted. */
  discarded: number;
  /** How many were kept, because they cannot be retried. */
  notRetryable: number;
}

/** A dead letter as Redis holds it. The property names are stored. */
export type StoredLetter = Omit<DeadLetter, 'retryable'> & {
  /** The origin and sequence of the failed message. Present only if the dead letter is retryable. */
  lineage?: [origin: number, sequence: number];
  /**
   * Set if a retry has failed again: the time and id of the message's first dead letter. Retries are ordered by that
   * time, so the message keeps its place among those of its key.
   */
  first?: [at: number, id: string];
};

/**
 * A dead letter on its way to the key group that will store it. That group adds the time, and the id if there is none.
 */
export type NewLetter = Omit<StoredLetter, 'id' | 'at'> & { id?: string };

/**
 * The id suffix of a dead letter that has `first`, so that the index of ids shows this without a read of the letter.
 */
export const REPEATED_FAILURE = '-again';

export const isRepeatedFailure = (id: string): boolean => id.endsWith(REPEATED_FAILURE);

/**
 * The id of a key group's `number`th dead letter. The id includes the time, because a restore or a start from a
 * savepoint rewinds the group's count. The number comes first, because dead letters of the same millisecond are sorted
 * by id.
 */
export function letterIdOf(group: number, number: number, now: number, { first }: NewLetter): string {
  return `${group}-${number}-${Math.floor(Math.abs(now)).toString(36)}${first ? REPEATED_FAILURE : ''}`;
}

export function decodeLetter(bytes: Uint8Array): DeadLetter {
  const { lineage, first: _first, ...letter } = decode<StoredLetter>(bytes);
  return { ...letter, retryable: lineage !== undefined };
}

/**
 * What the failing code reports to make a dead letter. A failure that may be reported twice supplies its own `id`, so
 * that it is stored once.
 */
export type Failure = Omit<NewLetter, 'error' | 'attempts'> & {
  error: unknown;
  attempts?: number;
};

/**
 * The id of a built-in operator that runs in every key group. New dead letters are sent to it as messages, and so are
 * requests to `retry` or `discard` one.
 */
export const DEAD_LETTERS = '$dead-letters';
