import type { Duration } from '../../base/time/duration.js';
import { Builder } from './builder.js';

/** The same members as one object type, which reads better in errors. */
type Flat<M> = { [Name in keyof M]: M[Name] } & {};

/**
 * A condition's `earlier` argument: the records of the steps before its own, and those its own step has taken so far.
 */
type Earlier<M, Name extends string, T> = Readonly<Flat<M & Record<Name, T[]>>>;

/**
 * How a step repeats. By default it skips records that fail its condition, and takes every one that passes (relaxed
 * contiguity).
 */
export interface RepeatOptions<T = unknown, M = unknown> {
  /** Allows no other record between the repeats (strict contiguity). */
  consecutive?: boolean;
  /**
   * May also skip records that pass, so that every combination of them matches (non-deterministic relaxed contiguity).
   */
  combinations?: boolean;
  /** Does not move on to the next step while it can take more. Not allowed with an exact count, or on the last step. */
  greedy?: boolean;
  /**
   * Ends the repeats at the first record that passes this test, without taking it. Only for a step with no upper count.
   */
  until?: (record: T, earlier: Readonly<M>) => unknown;
}

/** A sequence to look for among records of type `T`, for `keyed.match`. Each match is an `M`. */
export interface Pattern<T, M> {
  /** Carries the types; absent at run time. */
  readonly types?: { accepts: (record: T) => void; match: M };
  /** A match must end less than `limit` after its first record. Partial matches then time out. */
  within(limit: Duration): Pattern<T, M>;
}

/** Adds a step that takes a record. Without a condition it takes any, and a type guard narrows its type. */
export interface AddStep<T, M> {
  /** Adds a step whose records are narrowed to the type guard's type. */
  <Name extends string, Taken extends T>(
    name: Name,
    condition: (record: T, earlier: Earlier<M, Name, T>) => record is Taken,
  ): PatternStep<T, M, Name, Taken>;
  /** Adds a step that takes a record which passes the condition. */
  <Name extends string>(
    name: Name,
    condition?: (record: T, earlier: Earlier<M, Name, T>) => unknown,
  ): PatternStep<T, M, Name, T>;
}

/** A pattern that can take further steps. Each method gives a new pattern, and leaves this one as it is. */
export interface PatternSteps<T, M> extends Pattern<T, M> {
  /** The key's very next record must pass the condition (strict contiguity). */
  readonly next: AddStep<T, M>;
  /** Takes the first later record that passes the condition (relaxed contiguity). */
  readonly followedBy: AddStep<T, M>;
  /** Takes any later record that passes, each in a match of its own (non-deterministic relaxed contiguity). */
  readonly followedByAny: AddStep<T, M>;
  /** The key's very next record must not pass the condition. */
  notNext(name: string, condition?: (record: T, earlier: Readonly<M>) => unknown): PatternSteps<T, M>;
  /** No record that passes may come before the next step or, at the end of a pattern, before `within` runs out. */
  notFollowedBy(name: string, condition?: (record: T, earlier: Readonly<M>) => unknown): PatternSteps<T, M>;
}

/** A pattern whose last step takes one record, and can still be made optional or repeated. */
export interface PatternStep<T, Before, Name extends string, Taken>
  extends PatternSteps<T, Flat<Before & Record<Name, Taken>>> {
  /** The pattern also matches without this step. */
  optional(): PatternSteps<T, Flat<Before & Partial<Record<Name, Taken>>>>;
  /** Repeats this step an exact number of times, or from `min` (which may be 0) to `max` (which may be `Infinity`). */
  times(
    count: number | readonly [min: number, max: number],
    options?: RepeatOptions<T, Flat<Before & Record<Name, Taken[]>>>,
  ): RepeatedStep<T, Flat<Before & Record<Name, Taken[]>>>;
  /** The same as `times([1, Infinity])`. */
  oneOrMore(
    options?: RepeatOptions<T, Flat<Before & Record<Name, Taken[]>>>,
  ): RepeatedStep<T, Flat<Before & Record<Name, Taken[]>>>;
}

/** A pattern whose last step repeats. */
export interface RepeatedStep<T, M> extends PatternSteps<T, M> {
  /** The pattern also matches without this step, whose array is then empty. */
  optional(): PatternSteps<T, M>;
}

/** Starts a pattern over records of type `T`: `pattern<Login>().begin('failed', (login) => !login.ok).times(3)`. */
export function pattern<T>(): { readonly begin: AddStep<T, Record<never, never>> } {
  return new Builder([], undefined) as never;
}
