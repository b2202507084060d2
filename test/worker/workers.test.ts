import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { actor, fileSink, fileSource, job, list, SetupError, start, value } from 'keyloom';
import { describe, expect, onTestFinished, test } from 'vitest';
import { spread } from '../../src/storage/redis/assignment.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { reservePort } from '../support/ports.js';
import { stage } from '../support/running.js';
import { startS3 } from '../support/s3.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';

const counter = actor('counter', {
  state: { n: value(0) },
  handlers: { add: (ctx) => ctx.state.n.update((n) => n + 1) },
});
const counters = (options = {}) => job('counters', { actors: [counter], keyGroups: 8, ...options });

test('tasks are spread evenly, and no more move than must', () => {
  const sessions = fc.uniqueArray(fc.constantFrom(...'abcdefg'), { minLength: 1 });
  const property = fc.property(fc.nat(140), sessions, sessions, (count, before, after) => {
    const tasks = Array.from({ length: count }, (_, at) => `t${at}`);
    const first = spread(tasks, before, new Map());
    const second = spread(tasks, after, first);
    const loads = (owners: Map<string, string>) =>
      after.map((session) => [...owners.values()].filter((owner) => owner === session).length);
    expect(second.size).toBe(count);
    expect(Math.max(...loads(second)) - Math.min(...loads(second))).toBeLessThanOrEqual(1);
    const share = Math.floor(count / after.length);
    const canStay =
      loads(first).reduce((sum, load) => sum + Math.min(load, share), 0) +
      Math.min(count % after.length, loads(first).filter((load) => load > share).length);
    expect(tasks.filter((task) => first.get(task) === second.get(task)).length).toBe(canStay);
  });
  fc.assert(property, { seed: 3 });
});

test('workers that join and leave during 1,000 increments leave a total of 1,000', async () => {
  const s = await stage();
  const first = await s.start(counters(), { port: 0 });
  const client = await s.connect('counters');
  let total = 0;
  const addSome = async (count: number) => {
    for (let left = count; left > 0; left -= 10) {
      await Promise.all(Array.from({ length: 10 }, (_, key) => client.call(counter, key).add()));
      total += 10;
    }
  };
  const [second] = await Promise.all([s.start(counters(), { port: 0 }), addSome(500)]);
  await until(async () => (await metric(second, 'keyloom_key_groups')) === 4, 'half of the groups to move');
  await Promise.all([first.stop(), addSome(500)]);
  const states = await Promise.all(Array.from({ length: 10 }, (_, key) => client.state(counter, key)));
  expect([total, states.map(({ n }) => n)]).toEqual([1000, Array(10).fill(100)]);
  expect(await metric(second, 'keyloom_messages_total', 'operator="counter"')).toBeGreaterThan(0);
  expect(s.logged).toEqual([first, second].map(({ port }) => `The dashboard is at http://127.0.0.1:${port}/`));
});

test('finished rejects for a bounded job that is stopped early, and resolves on stop for one without an end', async () => {
  const s = await stage();
  const bounded = job('bounded');
  bounded.source('in', { ...arraySource({ all: [] }, { bounded: false }), bounded: true });
  const [early, endless] = [await s.start(bounded), await s.start(counters())];
  await Promise.all([early.stop(), endless.stop()]);
  await expect(early.finished).rejects.toThrow("stopped before the job 'bounded' had finished");
  expect(await endless.finished).toMatchObject({ deadLetters: 0 });
});

test('a source or sink that fails is opened again where it left off', async () => {
  const records = Array.from({ length: 50 }, (_, n) => n);
  const [source, out] = [arraySource({ all: records }, { batch: 10 }), arraySink<number>('on-commit')];
  const faults = { reads: 0, writes: 0 };
  const app = job('flaky', { keyGroups: 1 });
  app
    .source<number, number>('in', {
      ...source,
      async open(...args) {
        const reader = await source.open(...args);
        const read = async () => {
          const batch = await reader.read();
          if (++faults.reads % 3 === 0) throw new Error('read lost');
          return batch;
        };
        return { ...reader, read };
      },
    })
    .sink('out', {
      ...out,
      async open(context) {
        const writer = await out.open(context);
        const write: typeof writer.write = async (batch) => {
          await writer.write(batch);
          if (++faults.writes % 2 === 1) throw new Error('answer lost');
        };
        return { ...writer, write };
      },
    });
  const s = await stage();
  await (await s.start(app)).finished;
  expect(out.records).toEqual(records);
  expect(s.logged.join('\n')).toMatch(/read lost[\s\S]*answer lost|answer lost[\s\S]*read lost/);
});

describe('a second run', () => {
  const copying = (input: string, out = arraySink()) => {
    const app = job('copy', { keyGroups: 2 });
    app.source('in', arraySource({ [input]: [input] })).sink('out', out);
    return app;
  };

  test('does nothing twice, refuses other input, and starts over with fresh', async () => {
    const s = await stage();
    const out = arraySink();
    const run = async (input: string, fresh = false) => {
      const worker = await s.start(copying(input, out), { fresh });
      return worker.finished.finally(() => worker.stop());
    };
    expect([(await run('a')).alreadyFinished, (await run('a')).alreadyFinished]).toEqual([false, true]);
    await expect(run('b')).rejects.toThrow(
      'has already been read to its end, and "b" was not part of it; start over with --fresh',
    );
    expect(out.records).toEqual(['a']);
    await run('b', true);
    expect(out.records).toEqual(['a', 'b']);
  });

  test('is refused with code that does not fit the stored state, another store, or fresh beside a live worker', async () => {
    const s = await stage();
    await s.start(counters());
    await (await s.connect(counters())).call(counter, 'a').add(1);
    await expect(s.start(counters({ keyGroups: 16 }))).rejects.toThrow('was stored with 8 key groups but now has 16');
    await expect(s.start(counters({ actors: [actor('other', { handlers: {} })] }))).rejects.toThrow(
      "the actor or step 'counter', which it no longer has",
    );
    const asList = actor('counter', { state: { n: list() }, handlers: {} });
    await expect(s.start(counters({ actors: [asList] }))).rejects.toThrow(
      "the state 'n' of 'counter' as a value, which is now a list",
    );
    await Promise.all([
      expect(s.start(counters(), { checkpoints: scratch() })).rejects.toThrow('all workers must share one store'),
      expect(s.start(counters(), { fresh: true })).rejects.toThrow('cannot start afresh while other workers run it'),
    ]);
  });
});

describe('a start that cannot work fails in one sentence', () => {
  test.each([
    [
      () => job('j', { actors: [counter, counter] }),
      "The job 'j' uses the id 'counter' for an actor and again for an actor; ids must be unique.",
    ],
    [
      () => job('j', { checkpoint: { every: '1 month' } }),
      "The checkpoint.every of the job 'j' is '1 month', which is not a duration",
    ],
    [() => value(0, { ttl: '-1s' }), "The ttl of value() is '-1s', but it must be at least 1 ms."],
    [() => job('a b'), "The name of a job is 'a b': use 1 to 100 letters"],
    [() => job('j', { keygroups: 4 } as never), "The job 'j' has no option 'keygroups'"],
    [() => job('j').outputOf(counter), "The job 'j' does not host the actor 'counter'"],
    [
      () =>
        job('j')
          .source('in', arraySource({}))
          .map(async () => 1),
      'map() takes a synchronous function',
    ],
    [
      () =>
        counters()
          .source('in', arraySource({}))
          .keyBy(String)
          .sendTo(counter, 'ad' as never),
      "has no handler 'ad'; its handlers are add.",
    ],
  ])('for a wrong definition: %#', (define, message) => {
    expect(define).toThrow(SetupError);
    expect(define).toThrow(message);
  });

  test('for a Redis that was never there, a wrong password or one that evicts, without credentials', async () => {
    const { port, release } = await reservePort();
    onTestFinished(release);
    const failure = (redis: string) =>
      start(counters(), { redis, checkpoints: scratch() }).catch((error) => error.message);
    expect(await failure(`redis://user:s3cret@127.0.0.1:${port}`)).toBe(
      `Cannot reach Redis at redis://127.0.0.1:${port}: connect ECONNREFUSED 127.0.0.1:${port}.`,
    );
    expect(await failure('user:s3cret@nowhere')).toBe(
      "The Redis address 'nowhere' is not valid: give one such as 'redis://127.0.0.1:6379'.",
    );
    const { redis } = await stage({
      args: ['--requirepass', 'right', '--maxmemory', '100mb', '--maxmemory-policy', 'allkeys-lru'],
    });
    expect(await failure(`redis://:s3cret@127.0.0.1:${redis.port}`)).toBe(
      `Cannot log in to Redis at ${redis.url}: check the user and password.`,
    );
    expect(await failure(`redis://:right@127.0.0.1:${redis.port}`)).toContain('set that policy to noeviction');
  });

  test('for a missing file or bucket', async () => {
    const [s, s3, folder] = [await stage(), await startS3(), scratch()];
    onTestFinished(() => s3.stop());
    const app = job('files');
    app.source('in', fileSource(join(folder, 'missing.jsonl'))).sink('out', fileSink(join(folder, 'out')));
    await expect(s.start(app)).rejects.toThrow(/^[^\n]*missing\.jsonl[^\n]*$/);
    writeFileSync(join(folder, 'missing.jsonl'), '');
    await expect(s.start(app, { checkpoints: 's3://no-such-bucket/x', s3: s3.options })).rejects.toThrow(
      /^[^\n]*no-such-bucket[^\n]*$/,
    );
  });
});
