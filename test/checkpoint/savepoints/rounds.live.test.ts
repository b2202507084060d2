import { setTimeout as sleep } from 'node:timers/promises';
import { actor, type Client, type Delivery, type Job, job, typed, value, type Worker } from 'keyloom';
import { expect, it } from 'vitest';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';
import { recordingSink } from './recording-sink.js';
import { seeded } from './stepped-job.js';

const SEED = Number(process.env.KEYLOOM_SEED ?? 1);
const ROUNDS = Number(process.env.KEYLOOM_ROUNDS ?? 5);
const KEYS = Array.from({ length: 12 }, (_, key) => `key ${key}`);

type Line = [key: string, n: number, count: number];

const tally = actor('tally', {
  state: { count: value(0) },
  emits: typed<Line>(),
  handlers: {
    async note(ctx, [key, n]: [string, number]) {
      if (n % 5 === 0) await sleep(n % 40);
      ctx.state.count.set(ctx.state.count.get() + 1);
      ctx.emit([key, n, ctx.state.count.get()]);
    },
  },
});
const gate = actor('gate', {
  handlers: {
    async enter(ctx, n: number) {
      if (n % 7 === 0) await sleep(n % 30);
      // The delay keeps work coming however long a stop waits for the backlog.
      ctx.send(tally, `for ${ctx.key}`, { delay: 3000 }).note([ctx.key, n]);
      ctx.send(tally, `now ${ctx.key}`).note([`now ${ctx.key}`, n]);
    },
  },
});

it(`loses, doubles and reorders nothing over stops under load, with workers dying in them (seed ${SEED})`, async () => {
  const random = seeded(SEED);
  const upTo = (most: number): number => 1 + Math.floor(random() * most);
  const on = await stage();
  const outputs: Record<Delivery, Line[]> = { 'exactly-once': [], 'on-commit': [] };
  const sinks = Object.entries(outputs).map(([id, lines]) => [id, recordingSink(lines, id as Delivery)] as const);
  const jobWith = (keyGroups: number): Job => {
    const app = job('rounds', { actors: [gate, tally], keyGroups, checkpoint: { every: '500ms' } });
    for (const [id, sink] of sinks) app.outputOf(tally).sink(id, sink);
    return app;
  };
  const sent = new Map(KEYS.map((key) => [key, 0]));
  const sendUntilRefused = async (client: Client, key: string): Promise<unknown> => {
    for (; ; await sleep(10)) {
      const refusal = await client
        .send(gate, key)
        .enter(sent.get(key)!)
        .catch((error: unknown) => error);
      if (refusal) return refusal;
      sent.set(key, sent.get(key)! + 1);
    }
  };

  let from: string | undefined;
  for (let round = 0; round < ROUNDS; round++) {
    const [app, shards] = [jobWith(3 + upTo(30)), upTo(4)];
    const join = (): Promise<Worker> => on.start(app, { from, shards, lease: '2s' });
    const workers = [await join(), ...(await Promise.all([join(), join()]))];
    const client = await on.connect('rounds');
    const senders = KEYS.map((key) => sendUntilRefused(client, key));
    await sleep(upTo(600));
    const stopping = client.stopWithSavepoint({ drain: random() < 0.3 });
    await sleep(upTo(1200));
    await workers.splice(random() < 0.6 ? 0 : 2, 1)[0]!.stop({ timeout: 0 });
    from = (await stopping).location;
    await Promise.all(workers.map(({ stopped }) => stopped));
    for (const refusal of await Promise.all(senders)) expect(refusal).toMatchObject({ code: 'job-stopped' });
    await client.close();
  }

  await on.start(jobWith(4), { from });
  const total = 2 * [...sent.values()].reduce((sum, count) => sum + count);
  await until(() => Object.values(outputs).every((lines) => lines.length >= total), 'all output');
  await (await on.connect('rounds')).stopWithSavepoint();
  for (const lines of Object.values(outputs)) {
    for (const [key, count] of sent) {
      const all = Array.from({ length: count }, (_, n) => n);
      const prompt = lines.filter(([of]) => of === `now ${key}`);
      expect(prompt).toEqual(all.map((n) => [`now ${key}`, n, n + 1]));
      const delayed = lines.filter(([of]) => of === key);
      expect(delayed.map(([, n]) => n).sort((a, b) => a - b)).toEqual(all);
      expect(delayed.map(([, , counted]) => counted - 1)).toEqual(all);
    }
  }
}, 600_000);
