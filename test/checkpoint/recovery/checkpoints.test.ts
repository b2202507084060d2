import { readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, type CheckpointOptions, type Client, job, map, TerminalError, value } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { FORMAT } from '../../../src/base/encoding/format.js';
import { Archive } from '../../../src/checkpoint/archive.js';
import type { Manifest } from '../../../src/checkpoint/manifest.js';
import { openStore } from '../../../src/checkpoint/stores/open-store.js';
import { heldScripts } from '../../support/held-scripts.js';
import { metric } from '../../support/metrics.js';
import { startProxy } from '../../support/proxy.js';
import { stage } from '../../support/running.js';
import { startS3 } from '../../support/s3.js';
import { until } from '../../support/until.js';

const cell = actor('cell', {
  state: { n: value(0), notes: map<number, string>(), padding: value('') },
  handlers: {
    add(ctx, amount: number) {
      if (amount < 0) throw new TerminalError('negative');
      ctx.state.padding.set('x'.repeat(100));
      return ctx.state.n.update((n) => n + amount);
    },
    note: (ctx, count: number) => void Array.from({ length: count }, (_, at) => ctx.state.notes.set(at, `note ${at}`)),
    later: (ctx, after: number) => ctx.timers.set('add', { after }),
    erase(ctx) {
      for (const state of [ctx.state.n, ctx.state.notes, ctx.state.padding]) state.clear();
    },
  },
  onTimer: (ctx) => void ctx.state.n.update((n) => n + 1000),
});

const cells = (checkpoint: CheckpointOptions = {}) =>
  job('cells', { actors: [cell], keyGroups: 8, checkpoint: { every: '1h', ...checkpoint } });
const keys = (length: number) => Array.from({ length }, (_, key) => key);
const addTo = (client: Client, some: number[], amount = 1) =>
  Promise.all(some.map((key) => client.call(cell, key).add(amount)));
const checkpoint = (client: Client) => client.call(cell, 'marker', { durable: true, timeout: '100s' }).add(1);
const totals = (client: Client, some: (number | string)[]) =>
  Promise.all(some.map(async (key) => (await client.state(cell, key)).n));
const manifestsIn = (folder: string): Manifest[] =>
  readdirSync(join(folder, 'cells/checkpoints'))
    .filter((name) => /^\d.*json$/.test(name))
    .sort()
    .map((name) => JSON.parse(readFileSync(join(folder, 'cells/checkpoints', name), 'utf8')).checkpoint);

test('a checkpoint uploads only what changed, and a restore gives back changes, deletions, timers and dead letters', async () => {
  const s = await stage();
  const worker = await s.start(cells(), { port: 0 });
  const client = await s.connect('cells');
  await addTo(client, keys(3000));
  await Promise.all([client.call(cell, 1).note(500), client.call(cell, 2).note(500), client.send(cell, 'bad').add(-1)]);
  await checkpoint(client);
  const full = await metric(worker, 'keyloom_checkpoint_uploaded_bytes_total');
  await addTo(client, keys(20), 5);
  await Promise.all([client.call(cell, 2).erase(), client.call(cell, 3).later(3000)]);
  await checkpoint(client);
  expect((await metric(worker, 'keyloom_checkpoint_uploaded_bytes_total')) - full).toBeLessThan(full / 20);

  await s.redis.client().flushall();
  await until(() => metric(worker, 'keyloom_restores_total'), 'the restore');
  expect(await totals(client, [0, 2, 19, 20, 2999])).toEqual([6, 0, 6, 1, 1]);
  expect([(await client.state(cell, 1)).notes.size, (await client.state(cell, 2)).notes.size]).toEqual([500, 0]);
  expect(await client.deadLetters()).toMatchObject([{ key: 'bad', value: -1 }]);
  await until(async () => (await totals(client, [3]))[0] === 1006, 'the restored timer');
});

test('only the kept checkpoints and their objects stay, and an idle job writes nothing', async () => {
  const s = await stage();
  await s.start(cells({ every: 50, keep: 3 }));
  const client = await s.connect('cells');
  for (let round = 0; round < 6; round++) await addTo(client, keys(1500)).then(() => checkpoint(client));
  const redis = s.redis.client();
  const stored = () =>
    readdirSync(join(s.checkpoints, 'cells/data'))
      .filter((name) => /^\d/.test(name))
      .sort();
  const used = () =>
    [...new Set(manifestsIn(s.checkpoints).flatMap(({ objects }) => objects.map(({ name }) => name)))].sort();
  const settled = async () => {
    const [changes, checkpointed, phase] = await redis.hmget(
      'keyloom:{cells:0}:job',
      'changes',
      'checkpointed',
      'phase',
    );
    return (
      changes === checkpointed &&
      phase === 'idle' &&
      manifestsIn(s.checkpoints).length === 3 &&
      stored().join() === used().join()
    );
  };
  await until(settled, 'old checkpoints to go');
  const newest = manifestsIn(s.checkpoints).at(-1)!;
  // Every key was rewritten six times, so without a new base the newest would need six times the state. With one, a
  // group needs at most its base, twice that in changes, and the last round. Whole objects can add up to more, since
  // they also hold groups that have got a new base since.
  const archive = new Archive(await openStore(s.checkpoints), 'cells');
  const needed = (await Promise.all(newest.objects.map((ref) => archive.readObject(ref)))).flat();
  expect(needed.reduce((sum, [, , bytes]) => sum + bytes.length, 0)).toBeLessThan(4 * 1500 * 140);
  // After each survey the coordinator decides whether a checkpoint is due.
  const { done } = heldScripts();
  await until(() => done.filter(({ name }) => name === 'survey').length >= 10, 'ten rounds of the coordinator');
  expect(Number(await redis.hget('keyloom:{cells:0}:job', 'checkpoint'))).toBe(newest.id);
  expect(manifestsIn(s.checkpoints).at(-1)!.id).toBe(newest.id);
});

test('checkpoints keep their minimum pause, also when they are wanted early', async () => {
  const s = await stage();
  await s.start(cells({ every: 10, minPause: 700 }));
  const client = await s.connect('cells');
  await checkpoint(client).then(() => checkpoint(client));
  const [first, second] = manifestsIn(s.checkpoints).map(({ createdAt }) => Date.parse(createdAt));
  expect(second! - first!).toBeGreaterThanOrEqual(700);
});

test('processing goes on while the store stalls; checkpoints time out, and too many failures stop the worker', async () => {
  const [s, s3] = [await stage(), await startS3()];
  const proxy = await startProxy(s3);
  onTestFinished(async () => void (await Promise.all([proxy.stop(), s3.stop()])));
  const options = { checkpoints: s3.url, s3: { ...s3.options, endpoint: proxy.endpoint } };
  const worker = await s.start(cells({ every: 100, timeout: 1000, tolerableFailures: 2 }), options);
  const client = await s.connect('cells');
  proxy.stall();
  await addTo(client, keys(10));
  await until(
    () => s.logged.some((line) => /Checkpoint 1 .* failed: it took more than 1000 ms/.test(line)),
    'a timeout',
  );
  expect(await addTo(client, keys(2))).toEqual([2, 2]);
  await expect(worker.stopped).rejects.toThrow('That makes 3 in a row, more than checkpoint.tolerableFailures allows.');
});

test('a checkpoint of which only one of two workers has written its part is ignored', async () => {
  const [s, s3] = [await stage(), await startS3()];
  const proxy = await startProxy(s3);
  const store = await openStore(s3.url, s3.options);
  onTestFinished(async () => void (await Promise.all([store.close(), proxy.stop(), s3.stop()])));
  const direct = { checkpoints: s3.url, s3: s3.options, port: 0 };
  const first = await s.start(cells(), direct);
  const second = await s.start(cells(), { ...direct, s3: { ...s3.options, endpoint: proxy.endpoint } });
  await until(async () => (await metric(second, 'keyloom_key_groups')) === 4, 'the spread');
  const client = await s.connect('cells');
  await addTo(client, keys(50));
  await checkpoint(client);
  const before = await store.list('cells/');

  await addTo(client, keys(50), 10);
  proxy.stall();
  const aborter = new AbortController();
  const stuck = client
    .send(cell, 'marker', { durable: true, signal: aborter.signal })
    .add(0)
    .catch(() => {});
  await until(
    async () => (await store.list('cells/data/')).some((name) => !before.includes(name)),
    "the first worker's part",
  );
  aborter.abort();
  await Promise.all([stuck, s.redis.kill(), first.stop({ timeout: 10 }), second.stop({ timeout: 10 })]);
  await s.redis.restart({ data: 'empty' });
  await s.start(cells(), direct);
  expect(await totals(client, keys(50))).toEqual(Array(50).fill(1));
});

test('deleting an older checkpoint late, across a restart, spares the objects that newer ones share', async () => {
  const s = await stage();
  const worker = await s.start(cells({ keep: 10 }));
  const client = await s.connect('cells');
  await addTo(client, keys(500));
  for (let round = 0; round < 3; round++) await addTo(client, [0]).then(() => checkpoint(client));
  await worker.stop();
  const [first, second, third] = manifestsIn(s.checkpoints);
  const shared = first!.objects[0]!.name;
  expect([second, third].map((manifest) => manifest!.objects[0]!.name)).toEqual([shared, shared]);

  const archive = new Archive(await openStore(s.checkpoints), 'cells');
  const restart = async () => {
    await s.redis.restart({ data: 'empty' });
    return s.start(cells({ keep: 10 }));
  };
  const next = await restart();
  await archive.prune(second!, 1);
  expect(manifestsIn(s.checkpoints)[0]!.id).toBe(second!.id);
  await next.stop();
  await restart();
  expect(await totals(client, [0, 1, 499])).toEqual([4, 1, 1]);

  await addTo(client, [1]).then(() => checkpoint(client));
  await archive.prune(third!, 1);
  await s.redis.restart({ data: 'empty' });
  expect(await totals(client, [0, 1, 499])).toEqual([4, 2, 1]);
});

test.each(['table:*:state', 'log:group:*', 'cursors', 'inventory', 'job'])(
  'the loss of a single key (%s) is noticed and mended',
  async (pattern) => {
    const s = await stage();
    const worker = await s.start(cells(), { port: 0 });
    const [client, redis] = [await s.connect('cells'), s.redis.client()];
    await addTo(client, keys(50));
    await checkpoint(client);
    expect(await redis.del((await redis.keys(`keyloom:{cells:0}:${pattern}`))[0]!)).toBe(1);
    await until(() => metric(worker, 'keyloom_restores_total'), 'the restore');
    expect(await addTo(client, keys(50))).toEqual(Array(50).fill(2));
  },
);

test('a Redis that restarts with its data is not restored, so messages after the checkpoint stay', async () => {
  const s = await stage({ persist: true });
  const worker = await s.start(cells(), { port: 0 });
  const client = await s.connect('cells');
  await checkpoint(client);
  await addTo(client, keys(20));
  await s.redis.restart();
  expect(await addTo(client, keys(20))).toEqual(Array(20).fill(2));
  expect(await metric(worker, 'keyloom_restores_total')).toBe(0);
});

test('a damaged, missing or newer checkpoint object stops the restore by name; once mended, the restore starts again', async () => {
  const s = await stage();
  const worker = await s.start(cells());
  const client = await s.connect('cells');
  await addTo(client, keys(20));
  await worker.stop();
  const object = join(s.checkpoints, 'cells/data', manifestsIn(s.checkpoints).at(-1)!.objects[0]!.name);
  const manifest = join(
    s.checkpoints,
    'cells/checkpoints',
    readdirSync(join(s.checkpoints, 'cells/checkpoints')).sort().at(-1)!,
  );
  const cases: [string, (bytes: Buffer) => Buffer | string | undefined, string][] = [
    [object, (bytes) => bytes.subarray(1), `has ${statSync(object).size - 1} bytes instead of`],
    [object, (bytes) => Buffer.from(bytes).fill(bytes[20]! ^ 1, 20, 21), 'does not match its checksum'],
    [object, () => undefined, 'is missing'],
    [manifest, (bytes) => String(bytes).replace('"id":', '"id":9'), 'does not match its checksum'],
    [
      manifest,
      (bytes) => String(bytes).replace(`"format":${FORMAT}`, `"format":${FORMAT + 1}`),
      `is in format ${FORMAT + 1}, but this version of Keyloom reads up to format ${FORMAT}`,
    ],
  ];
  for (const [path, damage, message] of cases) {
    await s.redis.client().flushall();
    const whole = readFileSync(path);
    const damaged = damage(whole);
    if (damaged === undefined) rmSync(path);
    else writeFileSync(path, damaged);
    await expect(s.start(cells())).rejects.toThrow(`${path} ${message}`);
    writeFileSync(path, whole);
  }
  await s.start(cells());
  expect(await totals(client, keys(20))).toEqual(Array(20).fill(1));
});

test('a checkpoint that fails is taken again once the store is back, and is whole', async () => {
  const s = await stage();
  await s.start(cells({ every: 100 }));
  const client = await s.connect('cells');
  await addTo(client, keys(50)).then(() => checkpoint(client));
  const data = join(s.checkpoints, 'cells/data');
  renameSync(data, `${data}.away`);
  writeFileSync(data, 'not a folder');
  await addTo(client, keys(50));
  await until(() => s.logged.some((line) => /^Checkpoint \d+ .* failed/.test(line)), 'a failure');
  rmSync(data);
  renameSync(`${data}.away`, data);
  await checkpoint(client);
  await s.redis.restart({ data: 'empty' });
  expect(await totals(client, keys(50))).toEqual(Array(50).fill(2));
});
