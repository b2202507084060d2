import { join } from 'node:path';
import { type Actor, actor, count, fileSource, type Job, job, list, map, type Sink, tumbling, value } from 'keyloom';
import { describe, expect, test } from 'vitest';
import { Keys } from '../../../src/storage/redis/keys.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { type Stage, stage } from '../../support/running.js';
import { until } from '../../support/until.js';

const full = actor('box', {
  state: { kept: value(0), items: list<string>({ ttl: '1h' }), unused: value(0) },
  handlers: {
    keep: (ctx, n: number) => ctx.state.kept.update((kept) => kept + n),
    fill(ctx, size: number) {
      for (let at = 0; at < size; at++) ctx.state.items.add(`secret ${at}`);
    },
    remind: (ctx) => ctx.timers.set('later', { after: '1d' }),
    hang: () => new Promise(() => {}),
  },
  onTimer() {},
});
const plain = actor('box', {
  state: { kept: value(0) },
  handlers: { keep: (ctx, n: number) => ctx.state.kept.update((kept) => kept + n) },
});
const other = actor('other', { handlers: { ping: () => 'pong' } });
const jobOf = (...actors: Actor[]): Job => job('drops', { actors, keyGroups: 4 });

/** The fields and members of all tables, with their values. */
async function tables(s: Stage): Promise<string> {
  const redis = s.redis.client();
  const read = async (key: string) => (key.includes(':by-') ? redis.zrange(key, '0', '-1') : redis.hgetall(key));
  return JSON.stringify(await Promise.all((await redis.keys('*:table:*')).map(read)));
}

async function level(s: Stage, field: 'backlog' | 'output'): Promise<number> {
  const redis = s.redis.client();
  const levels = await Promise.all((await redis.keys('keyloom:*:job')).map((key) => redis.hget(key, field)));
  return levels.reduce((sum, bytes) => sum + Number(bytes), 0);
}

test('what holds no data may be removed without a flag', async () => {
  const s = await stage();
  const before = jobOf(full, other);
  before.source('in', arraySource<number>({ empty: [] }, { bounded: false })).sink('out', arraySink());
  const worker = await s.start(before);
  const client = await s.connect('drops');
  await client.call(full, 'a').keep(1);
  await client.call(other, 'a').ping();
  await worker.stop();
  await s.start(jobOf(plain));
  expect(await client.call(plain, 'a', { durable: true }).keep(1)).toBe(2);
  expect(await s.redis.client().keys('*sink:out*')).toEqual([]);
});

describe.each([1, 3])('on %i shards', (shards) => {
  test('a piece of state stops the start until it is dropped by name, and is then gone for good', async () => {
    const s = await stage();
    const old = await s.start(jobOf(full), { shards });
    const client = await s.connect('drops');
    for (const key of ['a', 'b', 'c', 'd']) await client.call(full, key).fill(key === 'a' ? 2 : 200);
    await client.call(full, 'b', { durable: true }).keep(7);
    await expect(s.start(jobOf(plain), { drop: ['box/item'] })).rejects.toThrow(
      "The job 'drops' was stored with the state 'items' of 'box', which it no longer has (it holds data); undo that change, delete that data with --drop box/item,box/items, or discard all state with --fresh.",
    );
    expect(s.logged).toEqual([]);
    expect((await client.state(full, 'c')).items).toHaveLength(200);

    const worker = await s.start(jobOf(plain), { drop: ['box/items'] });
    expect(await client.call(plain, 'b', { durable: true }).keep(1)).toBe(8);
    expect(await tables(s)).not.toMatch(/secret|"box:[acd]"|box#/);
    await old.stop();
    await worker.stop();
    await s.redis.restart({ data: 'empty' });
    await s.start(jobOf(full), { drop: ['box/items'] });
    expect(await client.state(full, 'b')).toEqual({ kept: 8, items: [], unused: 0 });
  });

  test('an actor is dropped with its timers and waiting messages, and later ones are refused at once', async () => {
    const s = await stage();
    const worker = await s.start(jobOf(full, other), { shards });
    const client = await s.connect('drops');
    await client.call(full, 'timer').remind();
    await client.send(full, 'stuck').hang();
    await client.send(full, 'stuck').keep(1);
    await until(async () => (await tables(s)).includes('box:stuck'), 'the stash');
    await worker.stop({ timeout: '1s' });
    await client.send(full, 'queued').keep(5);
    await expect(s.start(jobOf(other))).rejects.toThrow("with the actor or step 'box', which it no longer has");

    await s.start(jobOf(other), { drop: ['box'] });
    await expect(client.call(full, 'late').keep(1)).rejects.toMatchObject({ code: 'unknown-actor' });
    await until(async () => (await level(s, 'backlog')) === 0, 'an empty backlog');
    expect(await tables(s)).not.toContain('"box:');
    await until(async () => (await client.deadLetters()).some(({ key }) => key === 'queued'), 'the dead letter');
  });

  test('a source and a sink are dropped with their positions and output, and can come back', async () => {
    const s = await stage();
    const records = [1, 2];
    const out = arraySink<number>();
    let isDown = false;
    const flaky: Sink<number> = { open: (context) => (isDown ? Promise.reject(new Error('down')) : out.open(context)) };
    const piped = (): Job => {
      const app = job('drops', { actors: [other], keyGroups: 4, checkpoint: { every: 100 } });
      app.source('in', arraySource({ records }, { bounded: false })).sink('out', flaky);
      return app;
    };
    let worker = await s.start(piped(), { shards });
    await until(() => out.records.length === 2, 'output');
    await worker.stop();
    isDown = true;
    records.push(3);
    worker = await s.start(piped());
    await until(async () => (await level(s, 'output')) > 0, 'undelivered output');
    await worker.stop({ timeout: '1s' });

    await expect(s.start(jobOf(other))).rejects.toThrow(
      "with the source 'in', which it no longer has (its position would be forgotten), and with the sink 'out', which it no longer has (output for it is undelivered); undo that change, delete that data with --drop in,out,",
    );
    await (await s.start(jobOf(other), { drop: ['in', 'out'] })).stop();
    expect(await level(s, 'output')).toBe(0);
    isDown = false;
    await s.start(piped());
    await until(() => out.records.length >= 5, 'the input to be read again');
    expect(out.records).toEqual([1, 2, 1, 2, 3]);
  });
});

test.each(['queued', 'delayed', 'timer'])(
  'a handler that a %s message waits for is not removed unasked',
  async (how) => {
    const s = await stage();
    const worker = await s.start(jobOf(full));
    const client = await s.connect('drops');
    if (how === 'delayed') await client.send(full, 'a', { delay: '1d' }).fill(0);
    await (how === 'timer' ? client.call(full, 'a').remind() : client.call(full, 'a').keep(0));
    await worker.stop();
    if (how === 'queued') await client.send(full, 'a').fill(0);
    const name = how === 'timer' ? 'onTimer' : 'fill';
    await expect(s.start(jobOf(plain))).rejects.toThrow(new RegExp(`handler '${name}' of 'box'.* --drop box/${name},`));

    await s.start(jobOf(plain), { drop: [`box/${name}`] });
    expect(await client.call(plain, 'a').keep(1)).toBe(1);
    if (how === 'queued') await until(async () => (await client.deadLetters())[0]?.handler === 'fill', 'a dead letter');
  },
);

test('another kind of state, size of window or number of groups stops the start; the first two can be dropped', async () => {
  const s = await stage();
  const events = [1, 2];
  const out = arraySink<{ value: number }>();
  const app = (box: Actor, size: number, keyGroups = 4): Job => {
    const each = job('drops', { actors: [box], keyGroups, checkpoint: { every: 100 } });
    const input = each.source('in', arraySource({ events }, { bounded: false }), { eventTime: { of: (time) => time } });
    input
      .keyBy(() => 'k')
      .window(tumbling(size))
      .aggregate('w', count())
      .sink('out', out);
    return each;
  };
  const asMap = actor('box', {
    state: { kept: map<string, number>() },
    handlers: { keep: (ctx) => ctx.state.kept.size() },
  });
  const worker = await s.start(app(plain, 10));
  const client = await s.connect('drops');
  await client.call(plain, 'a').keep(1);
  await until(async () => (await tables(s)).includes('"w:k"'), 'an open window');
  await worker.stop();

  await expect(s.start(app(asMap, 10))).rejects.toThrow("the state 'kept' of 'box' as a value, which is now a map");
  await expect(s.start(app(plain, 20))).rejects.toThrow(/'w' as .*, which is now .* --drop w,/);
  await expect(s.start(app(plain, 10, 8), { drop: ['w'] })).rejects.toThrow('with 4 key groups but now has 8');
  await expect(s.start(app(plain, 10), { drop: 'w' as never })).rejects.toThrow('must be an array of names');
  await s.start(app(asMap, 20), { drop: ['w', 'box/kept'] });
  expect(await client.call(asMap, 'a').keep()).toBe(0);
  events.push(3, 25);
  await until(() => out.records.length > 0, 'the window');
  expect(out.records).toMatchObject([{ start: 0, end: 20, value: 1 }]);
});

test('a savepoint is held to the same rules, and keeps what is dropped', async () => {
  const s = await stage();
  await s.start(jobOf(full));
  const client = await s.connect('drops');
  await client.call(full, 'a').fill(100);
  await client.call(full, 'a').keep(7);
  const { location: from } = await client.stopWithSavepoint();
  const regrouped = (): Job => job('drops', { actors: [plain], keyGroups: 7 });
  await expect(s.start(regrouped(), { from })).rejects.toThrow('--drop box/items,');
  const worker = await s.start(regrouped(), { from, drop: ['box/items'] });
  expect(await client.state(full, 'a')).toEqual({ kept: 7, items: [], unused: 0 });
  await worker.stop();
  await s.start(jobOf(full), { from, fresh: true });
  expect((await client.state(full, 'a')).items).toHaveLength(100);
});

test('code whose source cannot be opened drops nothing, and leaves the running job alone', async () => {
  const s = await stage();
  await s.start(jobOf(full));
  const client = await s.connect('drops');
  await client.call(full, 'a').fill(2);
  const broken = jobOf(plain);
  broken.source('in', fileSource(join(s.checkpoints, 'missing.jsonl'))).sink('out', arraySink());
  await expect(s.start(broken, { drop: ['box/items'] })).rejects.toThrow('missing.jsonl');
  await client.call(full, 'a').fill(1);
  expect((await client.state(full, 'a')).items).toHaveLength(3);
  expect(s.logged).toEqual([]);
});

test('a drop that its worker did not finish is finished by the next, before anything runs', async () => {
  const s = await stage();
  const worker = await s.start(jobOf(full));
  const client = await s.connect('drops');
  await client.call(full, 'a').fill(100);
  await worker.stop();
  const redis = s.redis.client();
  const { job: record } = new Keys('drops');
  const definition = JSON.parse((await redis.hget(record, 'definition'))!);
  definition.history.deleting = [{ kind: 'state', id: 'box', state: 'items' }];
  const fenced = { status: 'checking', restoredAt: 0, coordinator: '', term: 0, phase: 'idle', held: 0 };
  await redis.hset(record, { definition: JSON.stringify(definition), ...fenced });
  await s.start(jobOf(full));
  expect(await tables(s)).toBe('[]');
});

test('a flag that is left on an old worker does not delete what a later upgrade has stored', async () => {
  const s = await stage();
  const newer = actor('box', {
    state: { kept: value(0, { version: 2, migrate: (kept: number) => 100 * kept }) },
    handlers: { keep: (ctx, n: number) => ctx.state.kept.update((kept) => kept + n) },
  });
  const asList = actor('box', { state: { kept: list<number>() }, handlers: { keep: () => {} } });
  await (await s.start(jobOf(asList))).stop();
  const leftover = { drop: ['box/kept'] };
  const old = await s.start(jobOf(plain), leftover);
  const client = await s.connect('drops');
  await client.call(plain, 'a').keep(7);
  const latest = await s.start(jobOf(newer));

  await old.stop();
  await expect(s.start(jobOf(plain), leftover)).rejects.toThrow('This code has used its --drop before');
  expect(await client.call(newer, 'a').keep(1)).toBe(701);
  await latest.stop();
  await s.start(jobOf(plain), leftover);
  expect(await client.call(plain, 'a').keep(1)).toBe(1);
});
