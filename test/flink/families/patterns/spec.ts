import type { SkipStrategy } from 'keyloom';

/** A record passes if its value is listed, and if it meets what is asked of it in relation to an earlier step. */
export interface Test {
  values: number[];
  /** Its value is at least that of the last record of this step, if there is one. */
  atLeastLastOf?: string;
  /** Its value and those of this step add up to less than 15. */
  smallSumWith?: string;
}

export interface StepSpec {
  name: string;
  kind: 'begin' | 'next' | 'followedBy' | 'followedByAny' | 'notNext' | 'notFollowedBy';
  test?: Test;
  /** Without `max`, there is no upper count. */
  repeat?: { min: number; max?: number; consecutive?: true; combinations?: true; greedy?: true; until?: Test };
  optional?: true;
}

export interface Spec {
  steps: StepSpec[];
  within?: number;
  skip: SkipStrategy;
  /** Whether timed-out partial matches are an output. */
  timedOut?: true;
  /**
   * Flink's watermark stops at each record's time and each timeout on its way. What Flink makes of a timeout depends
   * on how far the watermark jumps, and Keyloom always does what Flink does when it does not jump.
   */
  stepwise?: true;
  /** Flink sees every time this much later, since it sets no timeout for a match that starts at or before time 0. */
  shift?: number;
  /** For a case that shows an intended difference: the matches that Keyloom gives, as step, time and record ids. */
  instead?: [step: number, time: number | null, ids: number[][]][];
}

export function takes({ kind }: StepSpec): boolean {
  return !kind.startsWith('not');
}
