import { Random } from '../flink/support/random.js';
import { electionFaults } from './faults/elections.js';
import { type Fault, SEVERITIES, type Severity, TARGETS, type Target } from './faults/fault.js';
import { redisFaults } from './faults/redis.js';
import { surroundingFaults } from './faults/surroundings.js';
import { topologyFaults } from './faults/topology.js';
import { workerFaults } from './faults/workers.js';
import type { LayoutName } from './layouts.js';

export const FAULTS: Fault[] = [
  ...workerFaults,
  ...redisFaults,
  ...topologyFaults,
  ...electionFaults,
  ...surroundingFaults,
];

/** How likely a round is to have a fault of each target. */
const CHANCES: Record<Target, number> = { workers: 1, redis: 0.9, store: 0.7, connections: 0.9, clocks: 0.25 };

/** Narrows the faults of a run. */
export interface Selection {
  /** By name. */
  only?: RegExp | undefined;
  /** The milder the faults, the more the checker demands. */
  worst?: Severity | undefined;
}

/** A fault, when in its round it begins, and the seed of its own choices. */
export interface Planned {
  fault: Fault;
  afterMs: number;
  seed: string;
}

/** The faults that a selection leaves for a layout. */
export function selectFaults(layout: LayoutName, { only = /./, worst = 'data-loss' }: Selection): Fault[] {
  return FAULTS.filter(
    ({ name, layouts, severity = 'mild' }) =>
      only.test(name) &&
      SEVERITIES.indexOf(severity) <= SEVERITIES.indexOf(worst) &&
      (layouts?.includes(layout) ?? true),
  );
}

/**
 * Endless rounds of faults that overlap. Each target's faults are dealt like a deck of cards, so that none comes again
 * before all have had their turn. The first rounds each have one of the `opening` faults as well.
 */
export function* schedule(
  seed: string,
  layout: LayoutName,
  selection: Selection = {},
  opening: readonly Fault[] = [],
): Generator<Planned[], never> {
  const random = new Random(`${seed}/${layout}/schedule`);
  const faults = selectFaults(layout, selection);
  if (faults.length === 0) throw new Error(`No fault of the layout '${layout}' matches ${selection.only}.`);
  const decks = new Map<Target, Fault[]>();
  for (let drawn = 0, rounds = 0; ; rounds++) {
    const round: Planned[] = [];
    const taken = new Set<Target>();
    const add = (fault: Fault): void => {
      for (const each of fault.targets) taken.add(each);
      round.push({ fault, afterMs: random.int(0, 300), seed: `${seed}/${layout}/fault/${drawn++}` });
    };
    if (opening[rounds]) add(opening[rounds]!);
    for (const target of shuffled(TARGETS, random)) {
      const all = faults.filter(({ targets }) => targets[0] === target);
      if (!decks.get(target)?.length) decks.set(target, shuffled(all, random));
      const fault = decks.get(target)!.at(-1);
      if (!random.chance(CHANCES[target]) || !fault || fault.targets.some((each) => taken.has(each))) continue;
      decks.get(target)!.pop();
      add(fault);
    }
    if (round.length > 0) yield round;
  }
}

function shuffled<T>(items: readonly T[], random: Random): T[] {
  const left = [...items];
  return items.map(() => left.splice(random.int(0, left.length - 1), 1)[0]!);
}
