import { list, map, typed } from 'keyloom';
import type { Family, Value } from '../support/family.js';
import { seeded } from '../support/random.js';
import { script } from '../support/script.js';

/** Each record is held in state and sets a timer; each timer reports what is held, and lets go of what is older. */
interface Spec {
  /** A record's timer lies this far after it, rounded up to a multiple of `grid` so that timers coincide. */
  delay: number;
  grid: number;
  /** A record with a value below this cancels the key's earliest timer. */
  cancelBelow: number;
  /** A record's timer sets one more timer this far from itself, which may be in the past. */
  echo?: number;
  /** Whether a record's timer is set even if the watermark has reached it, rather than just above the watermark. */
  overdue?: true;
}

const timers: Family<Spec> = {
  cases: () => [
    ...seeded('timers', 80, (random) => {
      const span = random.int(2, 10);
      const echo = random.chance(0.6) ? random.pick([-2, -1, 1, 2, span]) : undefined;
      const spec = { delay: random.int(-1, span), grid: random.pick([1, 1, 4]), cancelBelow: random.int(0, 3), echo };
      return { spec, ...script(random, { span }) };
    }),
    {
      name: 'overdue-timer',
      spec: { delay: 0, grid: 1, cancelBelow: 0, overdue: true },
      outOfOrder: 100,
      steps: [{ watermark: 10 }, { key: 'a', time: 10, value: 0 }, { watermark: 11 }],
    },
  ],

  build: ({ delay, grid, cancelBelow, echo, overdue }, { input, id }) => ({
    main: input
      .keyBy((event) => event.key)
      .process(id('timers'), {
        state: { held: list<[id: number, time: number]>(), pending: map<number, boolean>() },
        emits: typed<Value>(),
        onRecord(ctx, event) {
          const { held, pending } = ctx.state;
          held.add([event.id, event.time]);
          ctx.emit([ctx.key, 'record', event.id, ctx.watermark === -Infinity ? 'min' : ctx.watermark]);
          if (event.value < cancelBelow && pending.size() > 0) {
            const earliest = Math.min(...pending.entries().map(([time]) => time));
            pending.delete(earliest);
            ctx.timers.cancel(String(earliest));
          }
          const wanted = Math.ceil((event.time + delay) / grid) * grid + 0;
          const time = overdue ? wanted : Math.max(wanted, ctx.watermark + 1);
          pending.set(time, true);
          ctx.timers.set(String(time), { eventTime: time });
        },
        onTimer(ctx, { time }) {
          const { held, pending } = ctx.state;
          const all = held.values();
          ctx.emit([ctx.key, 'timer', time, all.map(([id]) => id)]);
          held.clear();
          for (const item of all) if (item[1] > time) held.add(item);
          const echoes = pending.get(time) && echo !== undefined && !pending.has(time + echo);
          pending.delete(time);
          if (!echoes) return;
          pending.set(time + echo, false);
          ctx.timers.set(String(time + echo), { eventTime: time + echo });
        },
      }),
  }),

  // Flink keeps an overdue timer until the watermark next moves; Keyloom fires it at once.
  intended: (answer, { spec }) =>
    spec.overdue
      ? { main: answer.main!.map(([step, time, value]) => [step - Number(value[1] === 'timer'), time, value]) }
      : answer,
};

export default timers;
