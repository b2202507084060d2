import { actor, connect, fileSource, job, start, value } from 'keyloom';
import { metric } from '../../test/support/metrics.js';
import { type Event, KEYS, type Result, type Task } from './workload.js';

const totals = actor('totals', {
  state: { count: value(0), sum: value(0) },
  handlers: {
    add(ctx, event: Event) {
      ctx.state.count.update((count) => count + 1);
      ctx.state.sum.update((sum) => sum + event.amount);
    },
  },
});

/** Default settings but for a shorter checkpoint interval. The time includes the last checkpoint. */
export default async function run({ input, redis, folder }: Task): Promise<Result> {
  const file = fileSource<Event>(input);
  let startedAt: number | undefined;
  const timed: typeof file = {
    bounded: true,
    splits: (context) => file.splits(context),
    open(...args) {
      startedAt ??= performance.now();
      return file.open(...args);
    },
  };
  const app = job('totals', { actors: [totals], checkpoint: { every: '2s' } });
  app
    .source('events', timed)
    .keyBy((event) => event.key)
    .sendTo(totals, 'add');

  const worker = await start(app, { redis, checkpoints: folder, port: 0 });
  await worker.finished;
  const seconds = (performance.now() - startedAt!) / 1000;
  const note = `${await metric(worker, 'keyloom_checkpoints_total', 'completed')} checkpoints`;
  const client = await connect('totals', { redis });
  const keys = Array.from({ length: KEYS }, (_, at) => `key-${at}`);
  const states = await Promise.all(keys.map(async (key) => [key, await client.state(totals, key)] as const));
  await Promise.all([client.close(), worker.stop()]);
  return { seconds, totals: new Map(states.filter(([, { count }]) => count > 0)), note };
}
