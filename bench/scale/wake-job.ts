// The worker of the benchmark of large keys. Its parent tells it when to go on to the event time that wakes them all.
import { setTimeout as sleep } from 'node:timers/promises';
import { job, list, type Source, start, tumbling, value } from 'keyloom';

/** `window`: a window over each key's records closes. `timer`: a timer reads a list, which stays. `async`: it also waits. */
export const FORMS = ['window', 'timer', 'async'] as const;

export interface Setup {
  redis: string;
  checkpoints: string;
  form: (typeof FORMS)[number];
  keys: number;
  cacheBytes: number;
}

/** Each key gets this many records, of a little over 1,000 bytes each. */
export const RECORDS_PER_KEY = 1000;
/** So many records in a row go to one key. */
const RUN = 250;
const WAKE_AT = 60_000;

interface Reading {
  key: string;
  at: number;
  text: string;
}

function readings(keys: number): Source<Reading, number> {
  const total = keys * RECORDS_PER_KEY;
  let isWoken = false;
  process.on('message', () => {
    isWoken = true;
  });
  const readingAt = (n: number): Reading =>
    n < total
      ? { key: `key-${Math.floor(n / RUN) % keys}`, at: 0, text: String(n).padEnd(1000, 'x') }
      : { key: 'last', at: 2 * WAKE_AT, text: '' };
  return {
    bounded: false,
    splits: async () => ['readings'],
    async open(_split, from = 0) {
      let position = from;
      return {
        async read() {
          const end = isWoken ? total + 1 : total;
          if (position >= end) await sleep(20);
          const length = Math.max(0, Math.min(RUN, end - position));
          const records = Array.from({ length }, () => readingAt(position++));
          return { records, position, caughtUp: position >= end };
        },
        close: async () => {},
      };
    },
  };
}

if (process.send) {
  const { redis, checkpoints, form, keys, cacheBytes }: Setup = JSON.parse(process.argv[2]!);
  const app = job('wake');
  const keyed = app
    .source('readings', readings(keys), { eventTime: { of: ({ at }) => at, unit: 'ms' } })
    .keyBy(({ key }) => key);
  const results =
    form === 'window'
      ? keyed.window(tumbling(WAKE_AT)).process('large', (records) => records.length)
      : keyed.process('large', {
          state: { texts: list<string>(), wakes: value(0) },
          onRecord({ state, timers, key }, { text }) {
            if (key === 'last') return;
            state.texts.add(text);
            timers.set('wake', { eventTime: WAKE_AT });
          },
          onTimer(ctx) {
            const report = (): void => {
              ctx.state.wakes.update((wakes) => wakes + 1);
              ctx.emit({ key: ctx.key, value: ctx.state.texts.values().length });
            };
            return form === 'async' ? sleep(200).then(report) : report();
          },
        });
  (results as ReturnType<typeof app.source<unknown>>).sink('results', {
    delivery: 'on-commit',
    open: async () => ({
      async write({ chunks }) {
        for await (const { records } of chunks) process.send!(records);
      },
      close: async () => {},
    }),
  });
  await start(app, { redis, checkpoints, cacheBytes });
}
