import type { Family } from '../support/family.js';
import { seeded } from '../support/random.js';
import { script } from '../support/script.js';

interface Spec {
  lower: number;
  upper: number;
  lowerExclusive: boolean;
  upperExclusive: boolean;
}

const intervalJoins: Family<Spec> = {
  cases: () =>
    seeded('interval-join', 120, (random) => {
      const span = random.int(2, 8);
      const [lowerExclusive, upperExclusive] = [random.chance(0.3), random.chance(0.3)];
      const width = random.int(Number(lowerExclusive) + Number(upperExclusive), span);
      const lower = random.pick([0, -width, random.int(-span - 2, 2), random.int(-span, 0)]) + 0;
      const spec = { lower, upper: lower + width, lowerExclusive, upperExclusive };
      return { spec, ...script(random, { span: random.int(2, span), inputs: random.pick(['shared', 'separate']) }) };
    }),

  build(bounds, { input, other, id }) {
    const right = other.keyBy((event) => event.key);
    const pairs = input
      .keyBy((event) => event.key)
      .intervalJoin(id('join'), right, bounds, (a, b, times) => [a.key, a.id, b.id, times.left, times.right]);
    return { main: pairs, late: pairs.late().map(({ side, record }) => [record.key, side, record.id]) };
  },

  // Flink goes through the other side's records in the order of a hash table.
  sequenceOf: (value) => value,
};

export default intervalJoins;
