import { actor, job, typed, value } from 'keyloom';
import { expect, test } from 'vitest';
import { deferred } from '../../src/base/async/deferred.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { metric } from '../support/metrics.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const numbers = (length: number) => Array.from({ length }, (_, n) => n);

test('after 100,000 messages, the mailboxes are empty and their memory is free', async () => {
  const counter = actor('counter', {
    state: { n: value(0) },
    handlers: { add: (ctx, _: string) => ctx.state.n.update((n) => n + 1) },
  });
  const app = job('trim', { actors: [counter], keyGroups: 16 });
  const s = await stage();
  await (await s.start(app)).stop();
  const [client, redis] = [await s.connect(app), s.redis.client()];
  const logs = async () => {
    const keys = await redis.keys('*:log:*');
    const sum = async (of: (key: string) => Promise<unknown>) =>
      (await Promise.all(keys.map(of))).reduce((a: number, b) => a + Number(b), 0);
    return {
      entries: await sum((key) => redis.xlen(key)),
      bytes: await sum((key) => redis.memory('USAGE', key, 'SAMPLES', 0)),
    };
  };
  for (let round = 0; round < 10; round++)
    await Promise.all(numbers(10_000).map((n) => client.send(counter, n % 100).add('some payload')));
  expect((await logs()).bytes).toBeGreaterThan(100_000 * 'some payload'.length);
  await s.start(app);
  expect(await Promise.all(numbers(100).map((key) => client.call(counter, key).add('')))).toEqual(
    Array(100).fill(1001),
  );
  await until(async () => (await logs()).entries === 0, 'empty mailboxes');
  expect((await logs()).bytes).toBeLessThan(50_000);
  expect(await redis.hget('keyloom:{trim:0}:job', 'backlog')).toBe('0');
});

test('a full backlog holds back sources and clients, and all goes on once it drains', async () => {
  const release = deferred<void>();
  const slow = actor('slow', {
    state: { n: value(0) },
    timeout: '5m',
    handlers: { add: (ctx) => release.promise.then(() => ctx.state.n.update((n) => n + 1)) },
  });
  const app = job('full', { actors: [slow], keyGroups: 2, maxBacklogBytes: 50_000, maxHeldBytes: 0 });
  app
    .source('in', arraySource({ all: numbers(6000).map((n) => String(n).padEnd(100)) }, { batch: 20 }))
    .keyBy(() => 'k')
    .sendTo(slow, 'add');
  const s = await stage();
  const worker = await s.start(app, { port: 0 });
  const client = await s.connect(app);
  await until(async () => (await metric(worker, 'keyloom_backlog_bytes')) > 50_000, 'a full backlog');
  await expect(client.send(slow, 'k', { timeout: '1s' }).add()).rejects.toThrow('timed out');
  // The budget holds 500 of them. Half as many may be in a commit, and half as many gathered for each of two more.
  expect(await metric(worker, 'keyloom_source_records_total')).toBeLessThan(1350);
  const waiting = client.send(slow, 'k', { timeout: '2m' }).add();
  release.resolve();
  await Promise.all([waiting, worker.finished]);
  expect(await client.call(slow, 'k').add()).toBe(6002);
});

test('output beyond the budget brings checkpoints forward, and a stalled sink holds the source back', async () => {
  const release = deferred<void>();
  const out = arraySink<string>();
  // The budget holds a thousand of these.
  const records = numbers(30_000).map((n) => String(n).padEnd(100));
  const app = job('output', { keyGroups: 1, maxBacklogBytes: 100_000, checkpoint: { every: '1h' } });
  const stalling = { open: (context: never) => release.promise.then(() => out.open(context)) };
  app.source('in', arraySource({ all: records }, { batch: 100 })).sink('out', stalling as typeof out);
  const worker = await (await stage()).start(app, { port: 0 });
  await until(() => metric(worker, 'keyloom_checkpoints_total', 'completed'), 'an early checkpoint');
  expect(await metric(worker, 'keyloom_source_records_total')).toBeLessThan(3000);
  release.resolve();
  await worker.finished;
  expect(out.records).toEqual(records);
});

test('stateless steps, process, sendTo and outputOf chain, and a bad record costs only itself', async () => {
  const total = actor('total', {
    state: { sum: value(0) },
    emits: typed<string>(),
    handlers: { add: (ctx, n: number) => ctx.emit(`${ctx.key} ${ctx.state.sum.update((sum) => sum + n)}`) },
  });
  const app = job('steps', { actors: [total], keyGroups: 4 });
  const out = arraySink<string>();
  app
    .source('in', arraySource({ lines: ['1 2', '', '3', 'no key', 'class', '4'] }))
    .filter((line) => line !== '')
    .flatMap((line) => (line === 'no key' ? [line] : line.split(' ')))
    .map((word) =>
      word === 'class'
        ? { key: 'k', n: new URL('a:b') as never }
        : { key: word === 'no key' ? undefined : 'k', n: Number(word) },
    )
    .keyBy(({ key }) => key)
    .process('double', { emits: typed<number>(), onRecord: (ctx, { n }) => ctx.emit(2 * n) })
    .map((n) => (n === 6 ? BigInt(0.5) && n : n))
    .keyBy(() => 'all')
    .sendTo(total, 'add');
  app.outputOf(total).sink('out', out);
  const s = await stage();
  expect(await (await s.start(app)).finished).toEqual({ deadLetters: 3, lateRecords: 0, alreadyFinished: false });
  expect(out.records).toEqual(['all 2', 'all 6', 'all 14']);
  const letters = await (await s.connect(app)).deadLetters();
  expect(letters.map(({ operator, place, error }) => [operator, place, error.message.slice(0, 62)]).sort()).toEqual([
    ['double', "output of the key 'k', in map()", 'The number 0.5 cannot be converted to a BigInt because it is n'],
    [
      'in',
      "record 4 of the split 'lines', on the way to 'double'",
      'The key is undefined, but a key must be text, a finite number ',
    ],
    [
      'in',
      "record 5 of the split 'lines', on the way to 'double'",
      'The record cannot be stored: value.n is an instance of URL. Us',
    ],
  ]);
});
