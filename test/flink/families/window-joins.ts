import type { Family } from '../support/family.js';
import { seeded } from '../support/random.js';
import { script } from '../support/script.js';
import { assignerOf, evictorOf, triggerOf } from './windows/build.js';
import {
  drawAssigner,
  drawEvictor,
  drawLateness,
  drawTrigger,
  setsTimers,
  TIME_KINDS,
  type WindowSpec,
} from './windows/spec.js';

type Spec = Omit<WindowSpec, 'apply'>;

const windowJoins: Family<Spec> = {
  cases: () =>
    TIME_KINDS.flatMap((kind) =>
      seeded(`${kind}-join`, 20, (random) => {
        const span = random.int(3, 10);
        const spec: Spec = { assigner: drawAssigner(random, kind, span), lateness: drawLateness(random, span) };
        if (random.chance(0.3)) spec.trigger = drawTrigger(random, span);
        if (random.chance(0.2)) spec.evictor = drawEvictor(random, spec.assigner, span);
        return { spec, ...script(random, { span, inputs: random.pick(['shared', 'separate']) }) };
      }),
    ),

  build(spec, { input, other, id }) {
    const options = {
      allowedLateness: spec.lateness,
      trigger: spec.trigger && triggerOf(spec.trigger),
      evictor: spec.evictor && evictorOf(spec.evictor),
    };
    const right = other.keyBy((event) => event.key);
    const pairs = input
      .keyBy((event) => event.key)
      .windowJoin(id('join'), right, assignerOf(spec), (a, b) => [a.key, a.id, b.id], options);
    return { main: pairs, late: pairs.late().map((event) => [event.key, event.id]) };
  },

  // Flink leaves open the order of a merged session's records, and that of equal timers in different windows.
  sequenceOf(value, spec, _, time) {
    if (spec.assigner.kind === 'session') return value;
    return setsTimers(spec) ? [value[0], time] : value[0];
  },
};

export default windowJoins;
