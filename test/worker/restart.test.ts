import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, type JobOptions, job, type RestartOptions, type Sink, type Source, value } from 'keyloom';
import { expect, test } from 'vitest';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { type Stage, stage } from '../support/running.js';
import { until } from '../support/until.js';

const counter = actor('counter', {
  state: { n: value(0) },
  handlers: { add: (ctx) => ctx.state.n.update((n) => n + 1) },
});

/** Fails to open so many times, and notes when it was asked. */
function failing<Part extends Source<number, number> | Sink<number>>(part: Part, failures: number) {
  const opens: number[] = [];
  const open = (...args: never[]) => {
    if (opens.push(performance.now()) <= failures) return Promise.reject(new Error('it is down'));
    return (part.open as (...args: never[]) => unknown)(...args);
  };
  return { ...part, open, opens } as Part & { opens: number[] };
}

const delaysOf = (s: Stage, what: string): number[] =>
  s.logged.flatMap((line) => (line.includes(what) && /tried again in (\d+) ms/.exec(line)?.slice(1).map(Number)) || []);

test("a source and a sink wait by the job's strategy or their own, and nothing else restarts", async () => {
  const restart: RestartOptions = { delay: 10, maxDelay: 50, jitter: 0 };
  const app = job('restarts', { restart, keyGroups: 2 });
  const [out, steadyOut] = [arraySink<number>(), arraySink<number>()];
  const [source, sink] = [failing(arraySource({ records: [1, 2] }), 5), failing(out, 3)];
  const steady = failing(arraySource({ records: [3] }), 0);
  app.source('in', source).sink('out', sink, { restart: { delay: 30, backoff: 'fixed', jitter: 0 } });
  app.source('steady', steady).sink('steady-out', steadyOut);
  const s = await stage();
  await (await s.start(app, { shards: 1 })).finished;

  expect([out.records, steadyOut.records, steady.opens.length]).toEqual([[1, 2], [3], 1]);
  expect(delaysOf(s, "source 'in'")).toEqual([10, 20, 40, 50, 50]);
  expect(delaysOf(s, "sink 'out'")).toEqual([30, 30, 30]);
  expect(source.opens[5]! - source.opens[0]!).toBeGreaterThan(160);
  expect(s.logged.join('\n')).not.toContain('joins the job again');
});

test('the worker stops once the attempts are used up, and the next goes on', async () => {
  const out = arraySink<number>();
  const source = failing(arraySource({ records: [1, 2] }), 5);
  const app = job('restarts', { keyGroups: 2 });
  app.source('in', source, { restart: { attempts: 3, delay: 1 } }).sink('out', out);
  const s = await stage();
  await expect((await s.start(app)).finished).rejects.toThrow(
    "The split 'records' of the source 'in' has failed 3 times in a row, which is all that restart.attempts allows: it is down",
  );
  await (await s.start(app)).finished;
  expect([out.records, source.opens.length]).toEqual([[1, 2], 6]);
});

test('a failing checkpoint store is tried again by the strategy while calls go on', async () => {
  const s = await stage();
  const options: JobOptions = { actors: [counter], keyGroups: 2, checkpoint: { every: 20 } };
  const worker = await s.start(job('store', { ...options, restart: { delay: 40, attempts: 4, jitter: 0 } }));
  const client = await s.connect('store');
  const folder = join(s.checkpoints, 'store');
  const failWith = async (failures: number): Promise<void> => {
    renameSync(folder, `${folder}-away`);
    writeFileSync(folder, '');
    await client.call(counter, 'k').add();
    await until(() => delaysOf(s, 'Checkpoint').length >= failures, 'failures');
  };
  await failWith(1);
  rmSync(folder);
  renameSync(`${folder}-away`, folder);
  expect(await client.call(counter, 'k', { durable: true }).add()).toBe(2);
  s.logged.length = 0;
  await failWith(3);
  await expect(worker.stopped).rejects.toThrow('That makes 4 in a row');
  expect(delaysOf(s, 'Checkpoint')).toEqual([40, 80, 160]);
});

test.each([
  [{ backoff: 'linear' }, "The restart backoff of the job 'bad' is 'linear'"],
  [{ attempts: 0 }, "The restart attempts of the job 'bad' is 0"],
  [{ dealy: 1 }, "has no option 'dealy'"],
])('the strategy %o is refused', (restart, message) => {
  expect(() => job('bad', { restart: restart as never })).toThrow(message);
});
