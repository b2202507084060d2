import type { Answer, Case, Family, Row } from '../support/family.js';
import { EXPLICIT_WATERMARKS } from '../support/family.js';
import { type Random, seeded } from '../support/random.js';
import { script } from '../support/script.js';
import { windowOutputs } from './windows/build.js';
import { CALENDAR_CHANGES, calendarScript } from './windows/calendar.js';
import {
  drawAssigner,
  drawEvictor,
  drawLateness,
  drawTrigger,
  FUNCTIONS,
  sequenceOf,
  TIME_KINDS,
  type WindowSpec,
} from './windows/spec.js';

/** With `union`, the windows are fed by two sources, and so go by the lower of two watermarks. */
type Spec = WindowSpec & { union?: true };
type Draft = Omit<Case<Spec>, 'name'>;

function timeCase(random: Random, kind: (typeof TIME_KINDS)[number], extra?: 'trigger' | 'evictor' | 'union'): Draft {
  const span = random.int(kind === 'session' ? 2 : 1, 12);
  const assigner = drawAssigner(random, kind, span);
  const spec: Spec = { assigner, lateness: drawLateness(random, span), apply: random.pick(FUNCTIONS) };
  if (extra === 'trigger' || (extra === 'evictor' && random.chance(0.7))) spec.trigger = drawTrigger(random, span);
  if (extra === 'evictor') spec.evictor = drawEvictor(random, assigner, span);
  if (extra === 'union') spec.union = true;
  return { spec, ...script(random, { span, inputs: spec.union && 'separate' }) };
}

function countCase(random: Random): Draft {
  const size = random.int(1, 5);
  const assigner = { kind: 'count', size, slide: random.pick([size, random.int(1, 6), random.int(1, size)]) } as const;
  return { spec: { assigner, apply: random.pick(FUNCTIONS) }, ...script(random, { span: 5 }) };
}

function globalCase(random: Random): Draft {
  const spec: Spec = { assigner: { kind: 'global' }, apply: random.pick(FUNCTIONS) };
  if (random.chance(0.8)) spec.trigger = drawTrigger(random, 5, ['count', 'early-records', 'sum']);
  if (random.chance(0.5)) spec.evictor = drawEvictor(random, spec.assigner, 8);
  return { spec, ...script(random, { span: 5 }) };
}

function calendarCase(random: Random, change: number): Draft {
  const { assigner, ...rest } = calendarScript(random, change);
  const spec: Spec = { assigner, lateness: random.pick([0, 0, 1, 3_600_000]), apply: random.pick(FUNCTIONS) };
  if (random.chance(0.3)) spec.trigger = drawTrigger(random, 40_000_000);
  return { spec, ...rest };
}

/** The session of the first record is gone when the second comes, whose own session is not yet late. */
const AFTER_A_CLOSED_SESSION: Case<Spec> = {
  name: 'after-a-closed-session',
  spec: { assigner: { kind: 'session', gap: 5, varies: false }, apply: 'process' },
  outOfOrder: EXPLICIT_WATERMARKS,
  steps: [{ key: 'a', time: 0, value: 0 }, { watermark: 6 }, { key: 'a', time: 3, value: 0 }],
};

/** The third record proposes just the span that the first two have merged into. Flink then forgets those two. */
const SAME_SPAN_TWICE: Case<Spec> = {
  name: 'same-span-twice',
  spec: { assigner: { kind: 'session', gap: 10, varies: true }, apply: 'process' },
  outOfOrder: EXPLICIT_WATERMARKS,
  steps: [2, 5, 5].map((value) => ({ key: 'a', time: 0, value })),
};

const windows: Family<Spec> = {
  cases: () => [
    ...TIME_KINDS.flatMap((kind) => [
      ...seeded(kind, 50, (random) => timeCase(random, kind)),
      ...seeded(`${kind}-trigger`, 50, (random) => timeCase(random, kind, 'trigger')),
      ...seeded(`${kind}-evictor`, 30, (random) => timeCase(random, kind, 'evictor')),
      ...seeded(`${kind}-union`, 8, (random) => timeCase(random, kind, 'union')),
    ]),
    ...seeded('count', 25, countCase),
    ...seeded('global', 35, globalCase),
    ...Array.from({ length: CALENDAR_CHANGES }, (_, change) =>
      seeded(`calendar-${change}`, 5, (random) => calendarCase(random, change)),
    ).flat(),
    AFTER_A_CLOSED_SESSION,
    SAME_SPAN_TWICE,
  ],

  build: (spec, { input, other, id }) => windowOutputs(spec.union ? input.union(other) : input, spec, id('window')),

  sequenceOf: (value, spec, output) => (output === 'main' ? sequenceOf(value, spec) : value[0]),

  intended(answer, one) {
    if (one.name === SAME_SPAN_TWICE.name) return withLostRecords(answer);
    // When an evictor leaves nothing to reduce, Flink emits null and Keyloom nothing.
    const results = answer.main!.filter(([, , value]) => value[3] !== null);
    return { ...answer, main: results.map((row) => datedByCause(row, one)) };
  },
};

/** Flink dates the result of a count or global window at the end of time, and Keyloom by the record that fired it. */
function datedByCause([step, time, value]: Row, { steps }: Case): Row {
  if (time !== 'max') return [step, time, value];
  const cause = steps[step];
  return [step, cause && 'time' in cause ? cause.time : null, value];
}

function withLostRecords(answer: Answer): Answer {
  const [step, time, value] = answer.main![0]!;
  return { ...answer, main: [[step, time, value.with(3, [0, 1, ...(value[3] as number[])])]] };
}

export default windows;
