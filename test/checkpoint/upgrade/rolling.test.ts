import { type Client, count, type Job, job, tumbling, type Worker } from 'keyloom';
import { describe, expect, test } from 'vitest';
import { Keys } from '../../../src/storage/redis/keys.js';
import type { Definition } from '../../../src/streams/definition.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { metric } from '../../support/metrics.js';
import { type Stage, stage } from '../../support/running.js';
import { until } from '../../support/until.js';
import { Fleet } from '../../support/workers.js';
import shop, { audit, v1, v2, v3 } from './shop.js';

const KEYS = Array.from({ length: 24 }, (_, at) => `k${at}`);
const groupsOf = (worker: { port: number | undefined }): Promise<number> => metric(worker, 'keyloom_key_groups');

async function storedDefinition(s: Stage, name = 'shop'): Promise<Definition> {
  return JSON.parse((await s.redis.client().hget(new Keys(name).job, 'definition'))!);
}

function holding(workers: { port: number | undefined }[], ...groups: number[]): Promise<boolean> {
  const held = async (): Promise<boolean> => String(await Promise.all(workers.map(groupsOf))) === String(groups);
  return until(held, `the workers to hold ${groups} groups`);
}

/** Deposits 1 on every key, again and again. Each reply must be the one after the last. */
function keepCalling(client: Client) {
  let isStopping = false;
  const made = KEYS.map(() => 0);
  const done = Promise.all(
    KEYS.map(async (key, at) => {
      while (!isStopping) expect(await client.call(v1, key, { timeout: '100s' }).deposit(1)).toBe(++made[at]!);
    }),
  );
  done.catch(() => {});
  return {
    /** Resolves once every key has been served again. */
    async goesOn(): Promise<void> {
      const before = [...made];
      await Promise.race([done, until(() => made.every((count, at) => count > before[at]! + 1), 'calls on every key')]);
    },
    async stop(): Promise<number[]> {
      isStopping = true;
      await done;
      return made;
    },
  };
}

const logsRejoin = (s: Stage): number => s.logged.filter((line) => line.includes('joins the job again')).length;

test('a job grows from 1 to 4 workers and back under load, without a restart', async () => {
  const s = await stage();
  const records: number[] = [];
  const out = arraySink<number>();
  const app = (): Job => {
    const each = shop({ release: 1 });
    const input = each.source('in', arraySource({ records }, { bounded: false }));
    input
      .keyBy((n) => n % 50)
      .reduce('latest', Math.max)
      .sink('out', out);
    return each;
  };
  const workers = [await s.start(app(), { port: 0 })];
  const calls = keepCalling(await s.connect('shop'));
  const feeding = setInterval(() => records.push(...Array.from({ length: 50 }, (_, at) => records.length + at)), 10);
  try {
    for (const size of [2, 3, 4, 3, 2, 1]) {
      if (size > workers.length) workers.push(await s.start(app(), { port: 0 }));
      else await workers.shift()!.stop();
      const isEven = async (): Promise<boolean> =>
        (await Promise.all(workers.map(groupsOf))).every((n) => Math.abs(n - 8 / size) < 1);
      await until(isEven, `an even share among ${size}`);
      await calls.goesOn();
    }
  } finally {
    clearInterval(feeding);
  }
  await calls.stop();
  await until(() => out.records.length >= records.length, 'all output');
  expect(out.records.toSorted((a, b) => a - b)).toEqual(records);
  expect(logsRejoin(s)).toBe(0);
});

test('worker processes are replaced one by one with code that migrates state, and no call fails', async () => {
  const s = await stage();
  const fleetOf = (release: number): Fleet =>
    new Fleet({
      job: new URL('./shop.ts', import.meta.url),
      params: { release },
      redis: s.redis.url,
      checkpoints: s.checkpoints,
      port: 0,
    });
  const [before, after] = [fleetOf(1), fleetOf(3)];
  await before.add(2);
  const client = await s.connect('shop');
  const calls = keepCalling(client);
  await calls.goesOn();
  const newCalls = Promise.all(KEYS.slice(0, 2).map((key) => client.call(audit, key, { timeout: '2m' }).see(1)));
  for (const old of [...before.workers]) {
    await after.add();
    await calls.goesOn();
    expect(await newCalls).toEqual([[1], [1]]);
    expect(await old.terminate()).toBe(0);
    await calls.goesOn();
  }
  const made = await calls.stop();
  for (const [at, key] of KEYS.entries())
    expect((await client.state(v3, key)).balance).toEqual({ cents: 100 * made[at]! });
  expect(await client.deadLetters()).toEqual([]);
});

describe('a message for code that has not come yet', () => {
  test('waits in order for its key while other keys go on, and runs as soon as a worker has it', async () => {
    const s = await stage();
    const old = await s.start(shop({ release: 1 }), { port: 0 });
    const client = await s.connect('shop');
    for (const key of KEYS) {
      await client.send(v1, key).note('before');
      await client.send(v2, key).shout('new');
      await client.send(v1, key).note('after');
    }
    const seen = Promise.all([1, 2, 3].map((n) => client.call(audit, 'a').see(n)));
    for (const key of KEYS) expect(await client.call(v1, `other ${key}`).release()).toBe(1);
    for (const key of KEYS)
      await until(async () => String((await client.state(v1, key)).log) === 'before', 'the first note');
    await expect(client.call(v2, 'k0', { timeout: 50 }).release()).rejects.toThrow('timed out');
    await expect(client.call(audit, 'b', { timeout: 50 }).see(0)).rejects.toThrow('with code that has this handler?');
    expect(s.logged.join('\n')).toContain("The actor 'account' has no handler 'shout'");

    const newer = await s.start(shop({ release: 2 }), { port: 0 });
    expect((await seen).at(-1)).toEqual([1, 2, 3]);
    for (const key of KEYS) {
      await client.call(v1, key).release();
      expect((await client.state(v1, key)).log).toEqual(['before', 'NEW', 'after']);
    }
    expect(await groupsOf(newer)).toBeGreaterThan(4);
    await old.stop();
    expect(await client.deadLetters()).toEqual([]);
    expect(logsRejoin(s)).toBe(0);
  });

  test('is given up after upgradeWait, and its key goes on', async () => {
    const s = await stage();
    await s.start(shop({ release: 1, upgradeWait: 200 }));
    const client = await s.connect('shop');
    await client.send(v2, 'a').shout('lost');
    expect(await client.call(v1, 'a').deposit(1)).toBe(1);
    await expect(client.call(audit, 'a').see(1)).rejects.toMatchObject({ code: 'unknown-actor' });
    expect(await client.deadLetters()).toMatchObject([
      { handler: 'shout', value: 'lost', error: { code: 'unknown-handler' } },
    ]);
  });
});

test('an old worker leaves migrated state alone, and does not take the job back', async () => {
  const s = await stage();
  const options = { port: 0, lease: '1s' };
  const old = await s.start(shop({ release: 2 }), options);
  const client = await s.connect('shop');
  for (const key of KEYS) await client.call(v2, key).deposit(1);
  const newer = await s.start(shop({ release: 3 }), options);
  await holding([old, newer], 4, 4);
  const releases = await Promise.all(KEYS.map((key) => client.call(v2, key).release()));
  const [unmigrated, migrated] = [2, 3].map((release) => KEYS[releases.indexOf(release)]!);
  await expect(client.state(v2, migrated!)).rejects.toThrow(
    'is stored in version 2, but this code only knows version 1',
  );
  await expect(s.start(shop({ release: 2 }))).rejects.toThrow('but this code is older and has version 1');

  await newer.stop();
  const waiting = client.call(v2, migrated!).deposit(1);
  expect(await client.call(v2, unmigrated!).deposit(1)).toBe(2);
  await until(() => s.logged.some((line) => line.includes('cannot take its place')), 'the old worker to say so');
  expect((await client.state(v3, migrated!)).balance).toEqual({ cents: 100 });
  await s.start(shop({ release: 3 }));
  expect(await waiting).toBe(2);
});

describe('code with more steps, sources and sinks', () => {
  type Event = { n: number; time: number };
  function releases() {
    const events: Event[] = [];
    const extras: number[] = [];
    const sinks = {
      all: arraySink<Event>(),
      counts: arraySink<{ start: number; value: number }>(),
      extra: arraySink<number>(),
    };
    const app = (...more: ('window' | 'pipeline')[]): Job => {
      const each = job('shop', { actors: [v1], keyGroups: 8, checkpoint: { every: 200 } });
      const input = each.source('in', arraySource({ events }, { bounded: false }), {
        eventTime: { of: ({ time }) => time },
      });
      const unique = input.keyBy(({ n }) => n).deduplicate('once');
      unique.sink('all', sinks.all);
      if (more.includes('window'))
        unique
          .keyBy(({ n }) => n % 5)
          .window(tumbling(100))
          .aggregate('w', count())
          .sink('counts', sinks.counts);
      if (more.includes('pipeline'))
        each.source('more', arraySource({ extras }, { bounded: false })).sink('extra', sinks.extra);
      return each;
    };
    const feed = async (count: number): Promise<void> => {
      for (let left = count; left > 0; left--) events.push({ n: events.length, time: events.length });
      await until(() => sinks.all.records.length >= events.length, 'output, and so a checkpoint');
      expect(sinks.all.records.toSorted((a, b) => a.n - b.n)).toEqual(events);
    };
    return { app, feed, extras, sinks };
  }

  test('shares the key groups if they are wired alike, and outlasts the loss of Redis', async () => {
    const s = await stage();
    const { app, feed, extras, sinks } = releases();
    const workers: Worker[] = [await s.start(app(), { port: 0 }), await s.start(app(), { port: 0 })];
    await feed(100);
    workers.push(await s.start(app('pipeline'), { port: 0 }));
    const redis = s.redis.client();
    await until(async () => (await redis.hlen(`${new Keys('shop').shard}:sessions`)) === 3, 'all to be back');
    // Started again in the middle of the upgrade.
    workers.push(await s.start(app(), { port: 0 }));
    for (const data of [undefined, 'keep', 'empty'] as const) {
      if (data) await s.redis.restart({ data });
      extras.push(extras.length);
      await feed(100);
      await until(() => sinks.extra.records.length >= extras.length, 'the new output');
      await holding(workers, 2, 2, 2, 2);
      expect(sinks.extra.records).toEqual(extras);
      expect((await storedDefinition(s)).sinks).toEqual(['all', 'extra']);
    }
    expect(s.logged.join('\n')).not.toContain('The worker failed');
  });

  test('takes all key groups for a new window, which misses no record from then on, and no call fails', async () => {
    const s = await stage();
    const { app, feed, sinks } = releases();
    const old = await s.start(app(), { port: 0 });
    const calls = keepCalling(await s.connect('shop'));
    await feed(100);
    const newer = await s.start(app('window'), { port: 0 });
    await feed(301);
    await holding([old, newer], 0, 8);
    await calls.goesOn();
    await old.stop();
    await calls.stop();
    await until(() => sinks.counts.records.length === 15, 'three windows of five keys');
    expect(new Set(sinks.counts.records.map(({ start, value }) => `${start}: ${value}`))).toEqual(
      new Set(['100: 20', '200: 20', '300: 20']),
    );
  });

  test('is rolled back by the old workers if it fails before it has stored anything', async () => {
    const s = await stage();
    const { app, feed } = releases();
    await s.start(app(), { lease: '1s' });
    const calls = keepCalling(await s.connect('shop'));
    await (await s.start(app('window'))).stop();
    await calls.goesOn();
    await feed(100);
    await calls.stop();
    expect((await storedDefinition(s)).sinks).toEqual(['all']);
  });
});
