export type Condition = (record: unknown, earlier: Record<string, unknown>) => unknown;

/** Which records may be passed over while a step waits: none, those that do not fit it, or any. */
export type Gap = 'none' | 'unfitting' | 'any';

export interface PatternStep {
  readonly name: string;
  /** The method that added it. */
  readonly kind: 'begin' | 'next' | 'followedBy' | 'followedByAny' | 'notNext' | 'notFollowedBy';
  readonly condition: Condition | undefined;
  readonly optional: boolean;
  /** Whether a match holds an array for it. */
  readonly repeated: boolean;
  /** At least 1: a step that may take nothing is `optional`. */
  readonly min: number;
  readonly max: number;
  /** The gap between its repeats. */
  readonly gap: Gap;
  readonly greedy: boolean;
  readonly until: Condition | undefined;
}

/** Whether the step forbids a record rather than taking one. */
export function forbids(step: PatternStep | undefined): boolean {
  return step?.kind === 'notNext' || step?.kind === 'notFollowedBy';
}
