import { ConditionEvaluator } from './condition-evaluator.js';
import type { Gap, PatternStep } from './step.js';
import { type Offer, Trail } from './trail.js';

/** These values are stored. */
const Stance = {
  /** May take a record, or leave its step if that has had enough. */
  free: 0,
  /** Has passed over a record where it could have left its step. Another branch did leave, so this one must take. */
  bound: 1,
  /** Has left a greedy step, and ends if that step could have taken a record. */
  yielding: 2,
} as const;

/** Where in the pattern a partial match stands. */
export interface Place {
  readonly step: number;
  /** How many records that step has taken. */
  readonly count: number;
  readonly stance: number;
}

export interface PartialMatch extends Place {
  readonly trail: Trail;
}

/** What one record makes of a key's partial matches. The lists are in the order of their first records. */
export interface Moves {
  readonly open: PartialMatch[];
  readonly complete: Trail[];
  /** Every trail that ends in the record. */
  readonly trails: Trail[];
}

const START: Place = { step: 0, count: 0, stance: Stance.free };
const GAP_BEFORE: Partial<Record<PatternStep['kind'], Gap>> = { followedBy: 'unfitting', followedByAny: 'any' };

/** The rules by which partial matches move through a pattern. It changes no state, so a condition may safely throw. */
export class Walker {
  private readonly judge: ConditionEvaluator;
  /** For each step, the next one at which a partial match can stand. A `notFollowedBy` is such only at the end. */
  private readonly following: number[];
  /** For each step, the nearest before it that is not a `notFollowedBy`. */
  private readonly preceding: number[];
  /** For each step, the `notFollowedBy` steps that have only optional steps between them and it. */
  private readonly bans: number[][] = [];
  /** For each step, whether a match is complete once it has had enough. */
  private readonly completes: boolean[];

  constructor(private readonly steps: readonly PatternStep[]) {
    const isBan = (index: number): boolean => steps[index]?.kind === 'notFollowedBy';
    const stands = (index: number): boolean => !isBan(index) || index === steps.length - 1;
    const indexes = [...steps.keys()];
    this.judge = new ConditionEvaluator(steps);
    this.following = indexes.map((index) => indexes.find((other) => other > index && stands(other)) ?? steps.length);
    this.preceding = indexes.map((index) => indexes.findLastIndex((other) => other < index && !isBan(other)));
    for (const index of indexes) {
      const carried = this.bans[index - 1] ?? [];
      this.bans.push(isBan(index - 1) ? [...carried, index - 1] : steps[index - 1]?.optional ? carried : []);
    }
    this.completes = steps.map(
      (step, index) => !step.greedy && indexes.slice(index + 1).every((at) => steps[at]!.optional || !stands(at)),
    );
  }

  /** Whether all it lacks is that `within` runs out. */
  awaitsSilence({ step }: Place): boolean {
    return this.steps[step]!.kind === 'notFollowedBy';
  }

  advance(open: readonly PartialMatch[], offer: Offer): Moves {
    const moves: Moves = { open: [], complete: [], trails: [] };
    this.judge.moveTo(offer.record);
    for (const partial of open) {
      const before = moves.open.length;
      // A forbidden record ends all the branches that would go on, but not a match that it completes.
      if (!this.walk(partial, partial.trail, offer, moves)) moves.open.length = before;
    }
    this.walk(START, undefined, offer, moves);
    return moves;
  }

  /** Offers the record at a place and at each that can be reached from it without one. False if it is forbidden. */
  private walk(from: Place, trail: Trail | undefined, offer: Offer, moves: Moves): boolean {
    const { judge, steps } = this;
    let allowed = true;
    for (let place: Place | undefined = from; place && place.step < steps.length; place = this.leave(place, trail)) {
      const { step: index, count, stance } = place;
      const step = steps[index]!;
      if (stance === Stance.yielding && judge.fits(this.preceding[index]!, trail)) break;
      const fits = judge.fits(index, trail);
      if (step.kind === 'notNext') {
        if (fits) return false;
        if (index === steps.length - 1) moves.complete.push(trail!);
        continue;
      }
      if (step.kind === 'notFollowedBy') {
        if (fits) return false;
        moves.open.push({ step: index, count, stance, trail: trail! });
        break;
      }
      if (this.isBanned(place, trail)) allowed = false;
      const ended = (fits || count > 0) && judge.ends(index, trail);
      if (fits && !ended) this.take(place, new Trail(offer, index, trail), moves);
      const gap = count === 0 ? GAP_BEFORE[step.kind] : ended ? 'none' : step.gap;
      if (trail && (gap === 'any' || (gap === 'unfitting' && !fits))) {
        moves.open.push({ step: index, count, stance: hasHadEnough(step, count) ? Stance.bound : stance, trail });
      }
    }
    return allowed;
  }

  private take({ step: index, count }: Place, trail: Trail, moves: Moves): void {
    const step = this.steps[index]!;
    const next = this.following[index]!;
    moves.trails.push(trail);
    if (count + 1 < step.max) moves.open.push({ step: index, count: count + 1, stance: Stance.free, trail });
    else if (next < this.steps.length) {
      moves.open.push({ step: next, count: 0, stance: step.greedy ? Stance.yielding : Stance.free, trail });
    }
    if (count + 1 >= step.min && this.completes[index]) moves.complete.push(trail);
  }

  /** The place after this one, if it can be left without taking a record. */
  private leave({ step: index, count, stance }: Place, trail: Trail | undefined): Place | undefined {
    const step = this.steps[index]!;
    if (step.kind !== 'notNext' && (stance === Stance.bound || !hasHadEnough(step, count))) return undefined;
    // As in Flink, an endless step that stands behind a notFollowedBy is greedy only once it has taken a record.
    const dormant = count === 0 && step.max === Infinity && this.bans[index]!.length > 0;
    const yields = step.greedy && !dormant && !this.judge.ends(index, trail);
    return { step: this.following[index]!, count: 0, stance: yields ? Stance.yielding : Stance.free };
  }

  /** Whether a `notFollowedBy` forbids the record here. How far each one reaches is as in Flink. */
  private isBanned({ step: index, count, stance }: Place, trail: Trail | undefined): boolean {
    const { judge, steps } = this;
    const bound = stance === Stance.bound;
    const boundInRange = bound && count > 0 && steps[index]!.max !== Infinity;
    if (count === 0 || boundInRange) {
      for (const ban of this.bans[index]!) if ((bound || trail!.step < ban) && judge.fits(ban, trail)) return true;
    }
    return count > 0 && !boundInRange && steps[index + 1]?.kind === 'notFollowedBy' && judge.fits(index + 1, trail);
  }
}

function hasHadEnough(step: PatternStep, count: number): boolean {
  return count === 0 ? step.optional : count >= step.min;
}
