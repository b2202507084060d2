import { sum } from 'keyloom';
import type { Event, Family } from '../support/family.js';
import { seeded } from '../support/random.js';
import { script } from '../support/script.js';
import { windowOutputs, windowsOf } from './windows/build.js';
import { drawAssigner, drawLateness, drawTrigger, FUNCTIONS, TIME_KINDS, type WindowSpec } from './windows/spec.js';

/** The sums of the first windows get a new key, by whether they are odd, and go into the second. */
interface Spec {
  first: Omit<WindowSpec, 'apply'>;
  second: WindowSpec;
}

const windowChains: Family<Spec> = {
  cases: () =>
    seeded('chain', 60, (random) => {
      const span = random.int(2, 8);
      const first: Spec['first'] = { assigner: drawAssigner(random, random.pick(TIME_KINDS), span) };
      const assigner = drawAssigner(random, random.pick(TIME_KINDS), span * random.int(1, 3) + random.pick([0, 0, 1]));
      // Results often share a time, and with gaps that vary Flink then loses records: see
      // SAME_SPAN_TWICE in windows.ts.
      if (assigner.kind === 'session') assigner.varies = false;
      const second: WindowSpec = { assigner, apply: random.pick(FUNCTIONS) };
      if (random.chance(0.4)) [first.lateness, second.lateness] = [random.int(1, 2 * span), drawLateness(random, span)];
      else if (random.chance(0.3)) first.trigger = drawTrigger(random, span, ['count', 'early-records']);
      return { spec: { first, second }, ...script(random, { span }) };
    }),

  build({ first, second }, { input, id }) {
    const sums = windowsOf(input, first).aggregate(
      id('first'),
      sum((event: Event) => event.value),
    );
    const rekeyed = sums.map(
      ({ end, value }): Event => ({ id: value, key: value % 2 ? 'odd' : 'even', time: end - 1, value, input: 0 }),
    );
    // Results of different keys reach the second windows in no promised order.
    const outputs = windowOutputs(rekeyed, second, id('second'), false);
    return { ...outputs, 'late-first': sums.late().map((event) => [event.key, event.id]) };
  },

  // Two kinds of result race the watermark to the second windows: a late update, and one that just touches a session.
  timingFree: ({ first, second }) => !first.lateness && second.assigner.kind !== 'session',
};

export default windowChains;
