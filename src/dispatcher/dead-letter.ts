import type { ErrorReport } from '../base/describe.js';
import { decode } from '../base/encoding/codec.js';

/** A message or record that could not be processed, kept with the reason. */
export interface DeadLetter {
  /** What to retry or discard it by. No other letter of the job ever has it. */
  id: string;
  /** The id of the actor, step, source or sink where it failed. */
  operator: string;
  /** The key, if it had come far enough to have one. */
  key?: string;
  /** The handler or input that the message was for. */
  handler?: string;
  /** The timer's name, when it was a timer that failed. */
  timer?: string;
  /** The message as it was before the first attempt, or a description of it if it could not be stored. */
  value: unknown;
  /** The message's event time, if it had one. */
  time?: number;
  /** Where in the input or the job it was, such as a file and line. */
  place?: string;
  /** The error of the last attempt. */
  error: ErrorReport;
  /** How many times it was tried. */
  attempts: number;
  /** When it was given up, in epoch milliseconds. */
  at: number;
  /**
   * Whether it is a message to an actor or a keyed step, which can be sent again. Input that could not be read, a record
   * that failed in a stateless step, `mapAsync` or a sink, a timer and a window's firing can only be discarded.
   */
  retryable: boolean;
}

/** What became of an order to retry or discard a dead letter. */
export interface DeadLetterResult {
  /** The id that was asked for. */
  id: string;
  /** `missing`: there is no such letter, or no longer. A letter that is `not-retryable` is kept. */
  outcome: 'retried' | 'discarded' | 'missing' | 'not-retryable';
  /**
   * How many older letters of the same key it was retried ahead of, if any. They are kept, and retrying them later would
   * run old messages after this one.
   */
  overtakes?: number;
}

/** What became of an order to retry or discard all dead letters. */
export interface DeadLetterCounts {
  /** How many were sent again. */
  retried: number;
  /** How many were deleted. */
  discarded: number;
  /** How many were kept, because they cannot be retried. */
  notRetryable: number;
}

/** A stored format. */
export type StoredLetter = Omit<DeadLetter, 'retryable'> & {
  /** The origin and sequence of its message, if it can be sent again. */
  lineage?: [origin: number, sequence: number];
  /** For a retry that failed again: the first letter of its message, whose place it keeps when letters are retried. */
  first?: [at: number, id: string];
};

/** A letter on its way to the group that will keep it. */
export type NewLetter = Omit<StoredLetter, 'id' | 'at'> & { id?: string };

/** Ends the id of a letter with `first`, so that the index alone tells which letters have it. */
export const REPEATED_FAILURE = '-again';

export const isRepeatedFailure = (id: string): boolean => id.endsWith(REPEATED_FAILURE);

/**
 * The id of a group's `number`th letter. A restore or a start from a savepoint takes that count back, but not the time.
 * The number comes before the time, because ids order the letters of one millisecond.
 */
export function letterIdOf(group: number, number: number, now: number, { first }: NewLetter): string {
  return `${group}-${number}-${Math.floor(Math.abs(now)).toString(36)}${first ? REPEATED_FAILURE : ''}`;
}

export function decodeLetter(bytes: Uint8Array): DeadLetter {
  const { lineage, first: _first, ...letter } = decode<StoredLetter>(bytes);
  return { ...letter, retryable: lineage !== undefined };
}

/** What the place of failure knows about a dead letter. One that may be reported twice brings its own id. */
export type Failure = Omit<NewLetter, 'error' | 'attempts'> & {
  error: unknown;
  attempts?: number;
};

/** Dead letters travel as messages to this operator, which every key group hosts; so do orders to `retry` or `discard` one. */
export const DEAD_LETTERS = '$dead-letters';
