import { createHash } from 'node:crypto';
import type { OperatorContext } from '../../actors/operator.js';
import { type MapState, map, raw, type StateField, type ValueState, value } from '../../state/fields.js';
import type { SharedBuffer, StoredEvent } from './shared-buffer.js';
import type { PatternStepSpec } from './step-spec.js';

// Everything in this file is a stored format.

/**
 * A key's partial and completed matches. Each names its node in the shared buffer by two numbers: the number of its
 * last event, and the node's slot in that event.
 */
export type StoredMatches = [
  fingerprint: number,
  /** Whether a dead letter has reported that the key is at `maxPartialMatches`. */
  isLimitReported: boolean,
  /**
   * Five numbers for each partial match: two for its node, and then the `step`, `count` and `mode` of its `NfaState`.
   */
  partials: number[],
  /** Two numbers for the node of each completed match that waits to be emitted, in heap order. */
  completed: number[],
];

export type MatchState = {
  /** Records that wait for the watermark, under numbers that rise in the order of arrival. */
  waiting: StateField<MapState<number, [time: number, record: unknown]>>;
  /** The shared buffer: the events that are part of a partial or completed match, by event number. */
  taken: StateField<SharedBuffer>;
  /** The key's matches. Absent while it has no partial match. */
  progress: StateField<ValueState<StoredMatches | undefined>>;
};

export type MatchContext = OperatorContext<MatchState>;

export const MATCH_STATE: MatchState = {
  waiting: raw(map<number, [number, unknown]>()),
  taken: raw(map<number, StoredEvent>()),
  progress: raw(value<StoredMatches>()),
};

/** A key's only timer. It is due at the first waiting record or timeout, or else at the end of input. */
export const DUE_TIMER = 'due';

export const TIMED_OUT_OUTPUT = '$timed-out';

/**
 * A hash of everything that gives a stored `NfaState` its meaning, by which a changed pattern is detected. Conditions
 * and `within` are left out, so they can change without losing partial matches.
 */
export function fingerprintOf(steps: readonly PatternStepSpec[]): number {
  const parts = steps.map((s) => [s.name, s.kind, s.optional, s.repeated, s.min, s.max, s.contiguity, s.greedy].join());
  return createHash('sha256').update(parts.join(' ')).digest().readUInt32BE(0);
}
