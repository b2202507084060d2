import type { Family, Step } from '../support/family.js';
import { type Random, seeded } from '../support/random.js';
import { windowOutputs } from './windows/build.js';
import {
  drawAssigner,
  drawEvictor,
  drawTrigger,
  FUNCTIONS,
  sequenceOf,
  TIME_KINDS,
  type TriggerSpec,
  type WindowSpec,
} from './windows/spec.js';

/** Records and moves of the clock. The last move closes every window, since Flink drops those still open at the end. */
function clockScript(random: Random, span: number): Step[] {
  let clock = random.int(50, 100);
  const steps: Step[] = [{ clock }];
  for (let records = random.int(10, 20); records > 0; records--) {
    steps.push({ key: random.pick(['a', 'a', 'b']), time: 0, value: random.int(0, 9) });
    if (random.chance(0.25)) continue;
    clock += random.pick([1, 1, random.int(1, span), random.int(1, span + 2)]);
    steps.push({ clock });
  }
  return [...steps, { clock: clock + 3 * span }];
}

/**
 * Flink fires an early timer once the clock has passed it, and Keyloom a millisecond sooner. With even intervals and
 * gaps and an odd clock, all such timers fall between two readings of the clock.
 */
function betweenTimers(spec: WindowSpec, early: TriggerSpec & { kind: 'early' }, steps: Step[]) {
  const assigner = spec.assigner.kind === 'session' ? { ...spec.assigner, gap: 2 * spec.assigner.gap } : spec.assigner;
  const odd = (step: Step): Step => {
    if ('clock' in step) return { clock: step.clock | 1 };
    return 'value' in step ? { ...step, value: step.value | 1 } : step;
  };
  return {
    spec: { ...spec, assigner, trigger: { ...early, every: early.every + (early.every % 2) } },
    steps: steps.map(odd),
  };
}

const clockWindows: Family<WindowSpec> = {
  cases: () =>
    TIME_KINDS.flatMap((kind) =>
      seeded(`clock-${kind}`, 25, (random) => {
        const span = random.int(2, 10);
        const spec: WindowSpec = {
          assigner: drawAssigner(random, kind, span),
          byClock: true,
          apply: random.pick(FUNCTIONS),
        };
        if (random.chance(0.5)) spec.trigger = drawTrigger(random, span, ['on-time', 'count', 'early', 'early']);
        if (kind !== 'session' && random.chance(0.2))
          spec.evictor = { ...drawEvictor(random, spec.assigner, 3), kind: 'count' };
        const steps = clockScript(random, span);
        return spec.trigger?.kind === 'early' ? betweenTimers(spec, spec.trigger, steps) : { spec, steps };
      }),
    ),

  build: (spec, { input, id }) => ({ main: windowOutputs(input, spec, id('window')).main }),

  sequenceOf,
};

export default clockWindows;
