import type { MapState } from '../../state/fields.js';
import { forbids, type PatternStep } from './step.js';

/** A record that has been offered to the pattern. Numbers rise in the order of matching. */
export interface Offer {
  readonly number: number;
  readonly time: number;
  readonly record: unknown;
  /** How many trails in use end in it. */
  uses: number;
}

/** The records that a partial match has taken, newest first. Partial matches that have branched share their past. */
export class Trail {
  readonly first: Offer;
  /** How many partial matches, held matches and longer trails rest on it. */
  uses = 0;
  /** Its place among the stored trails that end in its record. */
  slot = 0;

  constructor(
    readonly last: Offer,
    /** The index of the step that took the last record. */
    readonly step: number,
    readonly before: Trail | undefined,
  ) {
    this.first = before?.first ?? last;
  }
}

/**
 * A taken record as stored under its number, written once. `trails` has three numbers for each trail that ends in it:
 * the step, then the record number and the slot of the trail before, or -1 twice.
 */
export type StoredOffer = [time: number, record: unknown, trails: number[]];

export type TakenState = MapState<number, StoredOffer>;

export function retain(trail: Trail): void {
  for (let at: Trail | undefined = trail; at && at.uses++ === 0; at = at.before) at.last.uses++;
}

/** Lets go of a trail, and deletes the records that nothing else needs. */
export function release(trail: Trail, taken: TakenState): void {
  for (let at: Trail | undefined = trail; at && --at.uses === 0; at = at.before) {
    if (--at.last.uses === 0) taken.delete(at.last.number);
  }
}

/** Stores a record with those of its new trails that are in use, if any are. */
export function storeOffer(offer: Offer, trails: readonly Trail[], taken: TakenState): void {
  if (offer.uses === 0) return;
  const flat: number[] = [];
  for (const trail of trails) {
    if (trail.uses === 0) continue;
    trail.slot = flat.length / 3;
    flat.push(trail.step, trail.before?.last.number ?? -1, trail.before?.slot ?? -1);
  }
  taken.set(offer.number, [offer.time, offer.record, flat]);
}

/** The stored trails by record number, in rising order, and slot. None is in use yet. */
export function loadTrails(taken: TakenState): Map<number, Trail[]> {
  const byNumber = new Map<number, Trail[]>();
  for (const [number, [time, record, flat]] of taken.entries().sort(([a], [b]) => a - b)) {
    const offer: Offer = { number, time, record: frozen(record), uses: 0 };
    const trails: Trail[] = [];
    for (let at = 0; at < flat.length; at += 3) {
      // A trail whose past has been deleted is one that nothing refers to any more.
      const trail = new Trail(offer, flat[at]!, byNumber.get(flat[at + 1]!)?.[flat[at + 2]!]);
      trail.slot = trails.push(trail) - 1;
    }
    byNumber.set(number, trails);
  }
  return byNumber;
}

/** What one step has taken, oldest first. */
export function takenBy(step: number, trail: Trail | undefined): Offer[] {
  const offers: Offer[] = [];
  for (let at = trail; at && at.step >= step; at = at.before) if (at.step === step) offers.push(at.last);
  return offers.reverse();
}

/** The records by step name. A complete match has an array for every repeated step, even one that took nothing. */
export function recordsOf(trail: Trail, steps: readonly PatternStep[], complete: boolean): Record<string, unknown> {
  const match: Record<string, unknown> = {};
  for (const [index, step] of steps.entries()) {
    if (forbids(step)) continue;
    const records = takenBy(index, trail).map((offer) => offer.record);
    if (records.length > 0 || (complete && step.repeated)) match[step.name] = step.repeated ? records : records[0];
  }
  return match;
}

/** Conditions get the very records that are stored, so a change would last only until the key is next loaded. */
export function frozen<T>(value: T): T {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return value;
  for (const part of Object.values(value)) frozen(part);
  return Object.freeze(value);
}
