import { createHash } from 'node:crypto';
import type { OperatorContext } from '../../actors/operator.js';
import { type MapState, map, raw, type StateField, type ValueState, value } from '../../state/fields.js';
import type { PatternStep } from './step.js';
import type { StoredOffer, TakenState } from './trail.js';

// Everything in this file is a stored format.

/** A trail is given as the number of its last record and its slot there. */
export type Progress = [
  fingerprint: number,
  /** Whether the key has been reported for reaching the limit. */
  crowded: boolean,
  /** Five numbers for each partial match: its trail, step, count and stance. */
  open: number[],
  /** Two numbers for each held match: its trail. */
  held: number[],
];

export type MatchState = {
  /** Records that wait for the watermark, under numbers that rise in the order of arrival. */
  waiting: StateField<MapState<number, [time: number, record: unknown]>>;
  /** Records that are part of a partial or held match. */
  taken: StateField<TakenState>;
  progress: StateField<ValueState<Progress | undefined>>;
};

export type MatchContext = OperatorContext<MatchState>;

export const MATCH_STATE: MatchState = {
  waiting: raw(map<number, [number, unknown]>()),
  taken: raw(map<number, StoredOffer>()),
  progress: raw(value<Progress>()),
};

/** A key's only timer: for its first waiting record, its first timeout, or else the end of input. */
export const DUE_TIMER = 'due';

export const TIMED_OUT_OUTPUT = '$timed-out';

/** Stands for all that gives stored places their meaning. Conditions and `within` are no part of it. */
export function fingerprintOf(steps: readonly PatternStep[]): number {
  const parts = steps.map((s) => [s.name, s.kind, s.optional, s.repeated, s.min, s.max, s.gap, s.greedy].join());
  return createHash('sha256').update(parts.join(' ')).digest().readUInt32BE(0);
}
