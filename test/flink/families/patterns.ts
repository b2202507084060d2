import { type Pattern, pattern, typed } from 'keyloom';
import { type Case, type Event, EXPLICIT_WATERMARKS, type Family, type Value } from '../support/family.js';
import { seeded } from '../support/random.js';
import { patternCase } from './patterns/generate.js';
import { type Spec, type StepSpec, type Test, takes } from './patterns/spec.js';

type Match = Record<string, Event | Event[] | undefined>;

/** The builder without the types that follow step names, which a generated pattern does not have. */
type Chain = Pattern<Event, Match> &
  Record<StepSpec['kind'] | 'times' | 'optional', (...parameters: unknown[]) => Chain>;

const recordsIn = (match: Match, step: string | undefined): Event[] => (step ? [match[step] ?? []].flat() : []);

function conditionOf(test: Test | undefined): ((event: Event, earlier: Match) => boolean) | undefined {
  if (!test) return undefined;
  return ({ value }, earlier) =>
    test.values.includes(value) &&
    value >= (recordsIn(earlier, test.atLeastLastOf).at(-1)?.value ?? 0) &&
    recordsIn(earlier, test.smallSumWith).reduce((sum, event) => sum + event.value, value) < 15;
}

function patternOf({ steps, within }: Spec): Pattern<Event, Match> {
  let chain = pattern<Event>() as unknown as Chain;
  for (const { name, kind, test, repeat, optional } of steps) {
    chain = chain[kind](name, conditionOf(test));
    if (repeat) {
      const { min, max = Infinity, until, ...options } = repeat;
      chain = chain.times(min === max ? min : [min, max], { ...options, until: conditionOf(until) });
    }
    if (optional) chain = chain.optional();
  }
  return within === undefined ? chain : chain.within(within);
}

/** A case on one key. A step is a record's time and value, or a watermark. */
function written(name: string, spec: Spec, script: ([time: number, value: number] | number)[]): Case<Spec> {
  const steps = script.map((step) =>
    typeof step === 'number' ? { watermark: step } : { key: 'a', time: step[0], value: step[1] },
  );
  return { name, spec, outOfOrder: EXPLICIT_WATERMARKS, steps };
}

const silence: StepSpec[] = [
  { name: 'a', kind: 'begin', test: { values: [1] } },
  { name: 'b', kind: 'notFollowedBy', test: { values: [2] } },
];
const rise: StepSpec[] = [
  { name: 'a', kind: 'begin', test: { values: [1, 9] } },
  { name: 'b', kind: 'followedBy', test: { values: [2], atLeastLastOf: 'a' } },
];

const bannedRange: StepSpec[] = [
  ...silence,
  { name: 'c', kind: 'followedBy', test: { values: [3] }, repeat: { min: 1, max: 3 } },
  { name: 'd', kind: 'followedBy', test: { values: [4] } },
];

const patterns: Family<Spec> = {
  cases: () => [
    ...seeded('patterns', 400, patternCase),
    written(
      'forbidden-within-a-range',
      { steps: bannedRange, skip: 'none' },
      [1, 3, 0, 2, 3, 4, 1, 3, 2, 3, 4].map((value, at) => [at, value]),
    ),
    written('silence-and-a-jump', { steps: silence, within: 5, skip: 'none', instead: [[1, 15, [[0]]]] }, [
      [10, 1],
      99,
    ]),
    written('silence-before-zero', { steps: silence, within: 5, skip: 'none', instead: [[2, -5, [[0]]]] }, [
      [-10, 1],
      -10,
      -5,
    ]),
    written('held-at-the-end', { steps: rise, skip: 'past-last', instead: [[3, null, [[1], [2]]]] }, [
      [1, 9],
      [2, 1],
      [3, 2],
    ]),
  ],

  build(spec, { input, id }) {
    const names = spec.steps.filter(takes).map(({ name }) => name);
    const rowOf = (match: Match): Value => {
      const records = names.map((name) => recordsIn(match, name));
      return [records.flat()[0]!.key, ...records.map((step) => step.map((event) => event.id))];
    };
    const matches = input
      .keyBy((event) => event.key)
      .match(id('match'), patternOf(spec), { skip: spec.skip, maxPartialMatches: 100_000 });
    const main = matches
      .map(rowOf)
      .keyBy(([key]) => key as string)
      .process(id('timed'), {
        emits: typed<Value>(),
        onRecord(ctx, row) {
          // Flink loses the matches that a skip strategy still holds when input ends. Only they have no time.
          if (ctx.eventTime !== undefined || spec.instead) ctx.emit(row);
        },
      });
    const late = matches.late().map((event) => [event.key, event.id]);
    return { main, late, ...(spec.timedOut && { timedOut: matches.timedOut().map(rowOf) }) };
  },

  intended: (answer, { spec: { instead } }) =>
    instead ? { ...answer, main: instead.map(([step, time, ids]) => [step, time, ['a', ...ids]]) } : answer,
};

export default patterns;
