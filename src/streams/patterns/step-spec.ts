export type Condition = (record: unknown, earlier: Record<string, unknown>) => unknown;

/**
 * Which events a partial match may ignore while it waits for a pattern step. The values go into the stored fingerprint.
 * - `'none'`: no event (strict contiguity).
 * - `'unfitting'`: events that fail the step's condition (relaxed contiguity).
 * - `'any'`: any event (non-deterministic relaxed contiguity).
 */
export type Contiguity = 'none' | 'unfitting' | 'any';

/** One step of a pattern, as the builder records it. */
export interface PatternStepSpec {
  readonly name: string;
  /** The method that added the step, which also decides the contiguity before its first event. */
  readonly kind: 'begin' | 'next' | 'followedBy' | 'followedByAny' | 'notNext' | 'notFollowedBy';
  /** `undefined` accepts every record. */
  readonly condition: Condition | undefined;
  readonly optional: boolean;
  /** Whether `times` or `oneOrMore` was applied. A match then holds an array of records for the step. */
  readonly repeated: boolean;
  /** The fewest events that the step takes, at least 1. A step that may take none is `optional`. */
  readonly min: number;
  readonly max: number;
  /** The contiguity between the step's repeats. */
  readonly contiguity: Contiguity;
  readonly greedy: boolean;
  readonly until: Condition | undefined;
}

/** Whether the step is a `notNext` or `notFollowedBy`, which forbids an event and never takes one. */
export function isNegative(step: PatternStepSpec | undefined): boolean {
  return step?.kind === 'notNext' || step?.kind === 'notFollowedBy';
}
