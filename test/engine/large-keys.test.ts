import { actor, job, list, tumbling, value } from 'keyloom';
import { expect, test } from 'vitest';
import { DEAD_LETTERS } from '../../src/dispatcher/dead-letter.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { EngineRig } from './engine-rig.js';

const MIB = 1024 * 1024;
const CACHE_BYTES = 4 * MIB;
/** 40 MB in all, which would weigh 120 MB in the cache. */
const KEYS = Array.from({ length: 160 }, (_, at) => `key-${at}`);
const CHUNK = 'x'.repeat(50_000);
const CHUNKS = 5;

function expectBounded({ counts }: EngineRig, maxWeight = 24 * MIB): void {
  expect(counts.maxTurnFetchedBytes).toBeLessThan(4 * MIB);
  expect(counts.maxCacheWeight).toBeLessThan(maxWeight);
}

/** Keys whose state is one large head, or many pages. Each has a timer that is due in a second. */
async function filled(form: 'head' | 'pages', work: () => unknown = () => {}) {
  const done: string[] = [];
  const store = actor('store', {
    state: { text: value(''), items: list<string>() },
    retry: { attempts: Infinity },
    handlers: {
      fill({ state, timers }) {
        if (form === 'head') state.text.set(CHUNK.repeat(CHUNKS));
        else for (let at = 0; at < CHUNKS; at++) state.items.add(CHUNK);
        timers.set('wake', { after: 1000 });
      },
      add: ({ state }) => state.items.add(''),
      use: ({ key, state }, label: string) => use(`${key} ${label}`, state.text.get() + state.items.values().join('')),
    },
    onTimer: ({ key, state }) => use(`${key} timer`, state.text.get() + state.items.values().join('')),
  });
  function use(what: string, { length }: string): unknown {
    const note = (): void => void done.push(length === CHUNKS * CHUNK.length ? what : 'wrong state');
    const result = work();
    return result instanceof Promise ? result.then(note) : note();
  }
  const rig = new EngineRig(job('large', { actors: [store], keyGroups: 4 }), CACHE_BYTES);
  for (const key of KEYS) rig.send('store', key, 'fill');
  await rig.settle();
  rig.restart();
  return { rig, done };
}

const each = (label: string): string[] => KEYS.map((key) => `${key} ${label}`).sort();

test.each(['head', 'pages'] as const)('timers that wake many large keys load a few at a time (%s)', async (form) => {
  const { rig, done } = await filled(form);
  rig.now += 1000;
  await rig.settle();
  expect(done.sort()).toEqual(each('timer'));
  expectBounded(rig);
  expect(rig.counts.fetchedBytes).toBeLessThan(1.2 * KEYS.length * CHUNKS * CHUNK.length);
});

test.each(['head', 'pages'] as const)('messages to many large keys load a few at a time (%s)', async (form) => {
  const { rig, done } = await filled(form);
  for (const label of ['first', 'second']) for (const key of KEYS) rig.send('store', key, 'use', label);
  await rig.settle();
  for (const key of KEYS)
    expect(done.filter((what) => what.startsWith(`${key} `))).toEqual([`${key} first`, `${key} second`]);
  expectBounded(rig);
});

test('the cache keeps its bound while every turn could write to every key', async () => {
  const { rig } = await filled('pages');
  for (let count = 4; count <= 64; count += 4) {
    for (const key of KEYS.slice(0, count)) rig.send('store', key, 'add');
    await rig.settle();
  }
  expectBounded(rig);
});

test('large keys that fail do not stay in memory, here or with their next owner, and then run in order', async () => {
  let isBroken = true;
  const { rig, done } = await filled('pages', () => {
    if (isBroken) throw new Error('The service is down.');
  });
  for (const key of KEYS) rig.send('store', key, 'use', 'first');
  await rig.settle();
  expectBounded(rig);

  rig.restart();
  for (const key of KEYS) rig.send('store', key, 'use', 'second');
  await rig.settle();
  expectBounded(rig);

  isBroken = false;
  rig.now += 3_600_000;
  await rig.settle();
  for (const key of KEYS) {
    expect(done.filter((what) => what.startsWith(`${key} `))).toEqual([
      `${key} first`,
      `${key} second`,
      `${key} timer`,
    ]);
  }
  expectBounded(rig);
  expect(rig.shard.backlogBytes).toBe(0);
});

test('slow handlers of large keys are limited by size, and hold up no small key', async () => {
  const pending: (() => void)[] = [];
  const { rig, done } = await filled('pages', () => new Promise<void>((resolve) => pending.push(resolve)));
  rig.now += 1000;
  await rig.settle();
  expect(pending.length).toBeLessThan(KEYS.length / 4);
  expect(await rig.call('store', 'small', 'add')).toEqual({ value: undefined });
  while (pending.length > 0) {
    pending.shift()!();
    await new Promise(setImmediate);
    await rig.settle();
  }
  expect(done.sort()).toEqual(each('timer'));
  expectBounded(rig);
  expect(rig.counts.fetchedBytes).toBeLessThan(2.5 * KEYS.length * CHUNKS * CHUNK.length);
});

test('a window over many large keys is filled in bounded commits, and closed in bounded loads', async () => {
  const app = job('windows', { keyGroups: 4 });
  app
    .source('in', arraySource<{ key: string; at: number; text: string }>({}), { eventTime: { of: ({ at }) => at } })
    .keyBy(({ key }) => key)
    .window(tumbling(1000))
    .process('all', (records) => records.length)
    .map((result) => result.value)
    .sink('out', arraySink());
  const rig = new EngineRig(app, CACHE_BYTES);
  for (const key of KEYS) {
    for (let at = 0; at < CHUNKS; at++) rig.send('all', key, '', { key, at, text: CHUNK }, { time: at });
  }
  await rig.settle();
  expect(rig.counts.maxCommitBytes).toBeLessThan(6 * MIB);
  rig.restart();
  rig.tick('all', 1000);
  await rig.settle();
  expect(rig.output).toEqual(KEYS.map(() => CHUNKS));
  expect(rig.outputWatermark('all')).toBe(1000);
  expectBounded(rig);
});

test('orders about many large dead letters load a few at a time', async () => {
  const refuser = actor('refuser', { retry: { attempts: 1 }, handlers: { take: () => JSON.parse('{') } });
  const rig = new EngineRig(job('letters', { actors: [refuser], keyGroups: 1 }));
  for (const key of KEYS) rig.send('refuser', key, 'take', CHUNK);
  await rig.settle();
  expect(rig.shard.deadLetters()).toHaveLength(KEYS.length);
  for (const { id } of rig.shard.deadLetters()) rig.send(DEAD_LETTERS, 'any', 'discard', id);
  await rig.settle();
  expect(rig.shard.deadLetters()).toEqual([]);
  expect(rig.counts.maxTurnFetchedBytes).toBeLessThan(5 * MIB);
});

test('large keys that wait for room in many operators leave the turns time to run', async () => {
  const pending: (() => void)[] = [];
  let timers = 0;
  const stores = Array.from({ length: 6 }, (_, at) =>
    actor(`store-${at}`, {
      state: { items: list<string>() },
      concurrency: 1,
      handlers: {
        fill({ state }) {
          for (let count = 0; count < 24; count++) state.items.add(CHUNK);
        },
        use: () => new Promise<void>((resolve) => pending.push(resolve)),
      },
    }),
  );
  const clock = actor('clock', {
    handlers: { start: (ctx) => ctx.timers.set('tick', { every: 100 }) },
    onTimer: () => void timers++,
  });
  const rig = new EngineRig(job('crowded', { actors: [...stores, clock], keyGroups: 1 }), CACHE_BYTES);
  for (const handler of ['fill', 'use']) {
    for (const { name } of stores) for (const key of ['running', 'waiting']) rig.send(name, key, handler);
  }
  rig.send('clock', 'small', 'start');
  await rig.settle();
  // The waiting keys stay in memory, and together they weigh more than a turn may use.
  for (let tick = 1; tick <= 10; tick++) {
    rig.now += 100;
    await rig.turn();
    expect(timers).toBe(tick);
  }
});
