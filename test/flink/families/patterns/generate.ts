import type { Case, Step } from '../../support/family.js';
import type { Random } from '../../support/random.js';
import { script } from '../../support/script.js';
import { type Spec, type StepSpec, type Test, takes } from './spec.js';

const VALUES = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9];

/** A random valid pattern, with records for it. */
export function patternCase(random: Random): Omit<Case<Spec>, 'name'> {
  const steps = stepsOf(random);
  const endsInSilence = steps.at(-1)!.kind === 'notFollowedBy';
  const within = endsInSilence || random.chance(0.6) ? random.int(4, 20) : undefined;
  const { name } = random.pick(steps.filter(takes));
  const skip = random.chance(0.45)
    ? 'none'
    : random.pick(['to-next', 'past-last', { toFirst: name }, { toLast: name }]);
  const spec: Spec = { steps, within, skip };
  const records = script(random, { span: Math.ceil((within ?? 8) / random.pick([2, 4, 6])) });
  if (within !== undefined) {
    if (random.chance(0.75)) spec.timedOut = true;
    if (endsInSilence || skip !== 'none') spec.stepwise = true;
    const reachesZero = records.steps.some((step) => 'time' in step && step.time <= 0);
    if (reachesZero && (spec.timedOut || spec.stepwise)) spec.shift = 10_000;
  }
  // Each of these multiplies the matches, and every match is kept in the fixture.
  const branching = steps.reduce(
    (sum, { kind, repeat }) => sum + Number(kind === 'followedByAny') + (repeat ? (repeat.combinations ? 3 : 1) : 0),
    0,
  );
  const most = Math.max(8, 18 - 3 * branching);
  const counts = new Map<string, number>();
  const fewer = records.steps.flatMap((step): Step[] => {
    if (!('key' in step)) return [step];
    // A long pattern needs many records on one key.
    const key = steps.length > 2 && random.chance(0.7) ? 'a' : step.key;
    counts.set(key, (counts.get(key) ?? 0) + 1);
    return counts.get(key)! > most ? [] : [{ ...step, key }];
  });
  return { spec, ...records, steps: fewer };
}

function stepsOf(random: Random): StepSpec[] {
  const length = random.pick([1, 2, 2, 3, 3, 3, 3, 4, 4, 4, 5]);
  const steps: StepSpec[] = [];
  for (let at = 0; at < length; at++) {
    const last = at === length - 1;
    const step: StepSpec = { name: 'abcde'[at]!, kind: kindAfter(random, steps, last) };
    steps.push(step);
    const known = steps.filter(takes).map(({ name }) => name);
    if (!takes(step) || random.chance(0.92)) step.test = testOf(random, takes(step) ? 0.65 : 0.25, known);
    if (!takes(step)) continue;
    const lastFirm = steps.findLast((other) => other !== step && other.kind !== 'notFollowedBy' && !isOptional(other));
    const mayBeOptional = !steps.at(-2)?.repeat?.greedy && !(last && lastFirm?.kind === 'notNext');
    const optional = mayBeOptional && random.chance(0.25);
    if (random.chance(0.45)) step.repeat = repeatOf(random, known, last);
    if (!optional) continue;
    // Flink cannot run an optional greedy step with an until behind a notFollowedBy.
    if (step.repeat?.greedy && steps.some(({ kind }) => kind === 'notFollowedBy')) step.repeat.until = undefined;
    const { min, max } = step.repeat ?? {};
    if (min === 1 && max !== undefined && random.chance(0.5)) step.repeat!.min = 0;
    else step.optional = true;
  }
  return steps;
}

function isOptional({ optional, repeat }: StepSpec): boolean {
  return optional === true || repeat?.min === 0;
}

function kindAfter(random: Random, steps: StepSpec[], last: boolean): StepSpec['kind'] {
  const before = steps.at(-1);
  if (!before) return 'begin';
  const mayForbid = !isOptional(before) && !(last && before.kind === 'notFollowedBy');
  if (!mayForbid || random.chance(0.65)) return random.pick(['next', 'followedBy', 'followedBy', 'followedByAny']);
  return before.kind === 'notFollowedBy' || random.chance(0.6) ? 'notFollowedBy' : 'notNext';
}

function repeatOf(random: Random, known: string[], last: boolean): NonNullable<StepSpec['repeat']> {
  const min = random.pick([1, 1, 1, 2, 2, 3]);
  const max = random.pick([undefined, undefined, undefined, min, min + 1, min + 2]);
  const gap = random.pick([{}, {}, { consecutive: true }, { combinations: true }]);
  const greedy = !last && min !== max && !('combinations' in gap) && random.chance(0.45) ? true : undefined;
  const until = max === undefined && random.chance(0.4) ? testOf(random, 0.2, known) : undefined;
  return { min, max, ...gap, greedy, until };
}

function testOf(random: Random, share: number, known: string[]): Test {
  const values = VALUES.filter(() => random.chance(share));
  if (values.length === 0) values.push(random.pick(VALUES));
  if (random.chance(0.75)) return { values };
  return { values, [random.pick(['atLeastLastOf', 'smallSumWith'])]: random.pick(known) };
}
