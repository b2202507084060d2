import { sideOutput, typed, value } from 'keyloom';
import type { Event, Family, Value } from '../support/family.js';
import { seeded } from '../support/random.js';
import { script } from '../support/script.js';

/** A left record waits this long for a right one. Those that were answered are summed by a running `reduce`. */
interface Spec {
  patience: number;
}

const unanswered = sideOutput<Value>('unanswered');

const connected: Family<Spec> = {
  cases: () =>
    seeded('connected', 40, (random) => {
      const span = random.int(2, 10);
      return { spec: { patience: span }, ...script(random, { span, inputs: random.pick(['shared', 'separate']) }) };
    }),

  build({ patience }, { input, other, id }) {
    const answered = input
      .keyBy((event) => event.key)
      .connect(other.keyBy((event) => event.key))
      .process(id('wait'), {
        state: { waiting: value<Event>() },
        emits: typed<Event>(),
        onLeft(ctx, event) {
          ctx.state.waiting.set(event);
          ctx.timers.set('deadline', { eventTime: Math.max(event.time + patience, ctx.watermark + 1) });
        },
        onRight(ctx, event) {
          const waiting = ctx.state.waiting.get();
          if (!waiting) return;
          ctx.emit({ ...waiting, value: waiting.value + event.value });
          ctx.state.waiting.clear();
          ctx.timers.cancel('deadline');
        },
        onTimer(ctx) {
          ctx.emitTo(unanswered, [ctx.key, ctx.state.waiting.get()!.id]);
          ctx.state.waiting.clear();
        },
      });
    const totals = answered
      .keyBy((event) => event.key)
      .reduce(id('total'), (total, event) => ({ ...event, value: total.value + event.value }));
    return { main: totals.map(({ key, id, value }) => [key, id, value]), unanswered: answered.sideOutput(unanswered) };
  },
};

export default connected;
