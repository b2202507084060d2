import { runInNewContext } from 'node:vm';
import { actor, job, list, value } from 'keyloom';
import { describe, expect, test } from 'vitest';
import { decode, encode } from '../../src/base/encoding/codec.js';
import { checkPage } from '../../src/state/damage.js';
import { STASH_SLOT, StateLayout } from '../../src/state/layout.js';
import { arraySource } from '../support/memory-connectors.js';
import { EngineRig } from './engine-rig.js';

const DISCARD = '$discard-damage';
const GARBAGE = Buffer.from([0x93, 0xc1, 0xd9]);
const DAMAGED = { error: { code: 'state-damaged', message: expect.stringMatching(/'diary' for the key .bad./) } };
const OLD = Array.from({ length: 100 }, (_, at) => `old ${at}`);

/** The keys `bad` and `good`, each with pages and with a timer that is due in a second. */
async function diaries() {
  const control = { isBroken: false };
  const diary = actor('diary', {
    state: { notes: list<string>() },
    retry: { attempts: Infinity },
    handlers: {
      fill({ state, timers }) {
        for (const note of OLD) state.notes.add(note);
        timers.set('wake', { after: 1000 });
      },
      note({ state }, note: string) {
        if (control.isBroken) throw new Error('The service is down.');
        state.notes.add(note);
      },
      read: ({ state }) => state.notes.values(),
    },
    onTimer: ({ state }) => state.notes.add('timer'),
  });
  const rig = new EngineRig(job('damage', { actors: [diary], keyGroups: 1 }));
  for (const key of ['bad', 'good']) rig.send('diary', key, 'fill');
  await rig.settle();
  return { rig, control };
}

const fieldsOf = (rig: EngineRig, pattern: RegExp) =>
  new Map([...rig.table()].filter(([field]) => pattern.test(field)));
const OWN_FIELDS = /^diary(#\d+)?:bad$/;

describe.each<[string, (table: Map<string, Buffer>) => unknown]>([
  ['a head that does not decode', (table) => table.set('diary:bad', GARBAGE)],
  ['an empty head', (table) => table.set('diary:bad', Buffer.alloc(0))],
  ['a head that decodes to something else', (table) => table.set('diary:bad', encode([0, null]))],
  ['a head that claims endless pages', (table) => table.set('diary:bad', encode([2 ** 40, null, null]))],
  ['a page that does not decode', (table) => table.set('diary#1:bad', GARBAGE)],
  ['a page that decodes to something else', (table) => table.set('diary#1:bad', encode(['notes', 32, 'abc']))],
  ['a missing page', (table) => table.delete('diary#0:bad')],
])('%s', (_, spoil) => {
  /** The damaged key has had a message, a delayed one, its timer, a restart and another message. */
  async function stalled() {
    const { rig } = await diaries();
    const sound = fieldsOf(rig, OWN_FIELDS);
    spoil(rig.table());
    const spoiled = fieldsOf(rig, OWN_FIELDS);
    rig.restart();
    for (const key of ['bad', 'good']) rig.send('diary', key, 'note', 'first');
    rig.send('diary', 'bad', 'note', 'delayed', { request: { notBefore: rig.now + 5000 } });
    await rig.settle();
    rig.now += 1000;
    await rig.settle();
    rig.restart();
    for (const key of ['bad', 'good']) rig.send('diary', key, 'note', 'second');
    await rig.settle();
    return { rig, sound, spoiled };
  }

  test('stalls its key alone, stays as it is, and loses nothing once it is mended', async () => {
    const { rig, sound, spoiled } = await stalled();
    expect(await rig.call('diary', 'good', 'read')).toEqual({ value: [...OLD, 'first', 'timer', 'second'] });
    expect(await rig.call('diary', 'bad', 'read')).toMatchObject(DAMAGED);
    expect(rig.logged).toEqual([DAMAGED.error.message, DAMAGED.error.message]);
    expect(fieldsOf(rig, OWN_FIELDS)).toEqual(spoiled);
    expect(rig.shard.deadLetters()).toEqual([]);

    for (const [field, bytes] of sound) rig.table().set(field, bytes);
    rig.restart();
    await rig.settle();
    rig.restart();
    rig.now += 5000;
    await rig.settle();
    expect(await rig.call('diary', 'bad', 'read')).toEqual({ value: [...OLD, 'first', 'timer', 'second', 'delayed'] });
    expect([fieldsOf(rig, /#-/).size, rig.shard.backlogBytes]).toEqual([0, 0]);
  });

  test('can be discarded, and then the messages that waited run', async () => {
    const { rig } = await stalled();
    expect(await rig.call(DISCARD, 'good', 'diary')).toEqual({ value: false });
    expect(await rig.call(DISCARD, 'bad', 'diary')).toEqual({ value: true });
    rig.restart();
    rig.now += 5000;
    await rig.settle();
    expect(await rig.call('diary', 'bad', 'read')).toEqual({ value: ['first', 'second', 'delayed'] });
    expect(await rig.call('diary', 'good', 'read')).toEqual({ value: [...OLD, 'first', 'timer', 'second'] });
    expect([...fieldsOf(rig, /:bad$/).keys()]).toEqual(['diary:bad']);
    expect([rig.table('by-clock').size, rig.table('by-stall').size, rig.shard.backlogBytes]).toEqual([0, 0, 0]);
  });
});

test.each(['stashed', 'delayed'])('a damaged %s message stalls its key until it alone is discarded', async (kind) => {
  const { rig, control } = await diaries();
  control.isBroken = true;
  rig.send('diary', 'bad', 'note', 'spoiled', kind === 'delayed' ? { request: { notBefore: rig.now + 500 } } : {});
  await rig.settle();
  const spoil = (item: unknown): unknown =>
    item instanceof Uint8Array ? GARBAGE : Array.isArray(item) ? item.map(spoil) : item;
  for (const [field, bytes] of fieldsOf(rig, OWN_FIELDS))
    rig.table().set(field, Buffer.from(encode(spoil(decode(bytes)))));
  control.isBroken = false;
  rig.now += 900;
  for (const note of ['first', 'second']) {
    rig.restart();
    rig.send('diary', 'bad', 'note', note);
    await rig.settle();
  }
  expect(await rig.call('diary', 'good', 'read')).toEqual({ value: OLD });
  expect(await rig.call('diary', 'bad', 'read')).toMatchObject(DAMAGED);
  expect(rig.logged).toContainEqual(DAMAGED.error.message);

  expect(await rig.call(DISCARD, 'bad', 'diary')).toEqual({ value: true });
  expect(await rig.call('diary', 'bad', 'read')).toEqual({ value: [...OLD, 'first', 'second'] });
});

test('a request whose receipt is damaged is refused and not run again, until the receipt expires', async () => {
  const { rig } = await diaries();
  const fill = () => rig.call('diary', 'new', 'fill', { idempotencyKey: 'once' });
  await fill();
  for (const field of fieldsOf(rig, /^\$receipts/).keys()) rig.table().set(field, GARBAGE);
  rig.restart();
  expect(await fill()).toMatchObject({ error: { code: 'state-damaged' } });
  expect(await rig.call('diary', 'new', 'read')).toEqual({ value: OLD });
  rig.now += 30 * 86_400_000;
  await rig.settle();
  expect(fieldsOf(rig, /^\$receipts/).size).toBe(0);
});

test('a damaged key holds back the watermark of its step, since its timers have not fired', async () => {
  const fired: string[] = [];
  const app = job('held', { keyGroups: 1 });
  app
    .source('in', arraySource<number>({}), { eventTime: { of: (at) => at } })
    .keyBy(String)
    .process('step', {
      onRecord: (ctx) => ctx.timers.set('end', { eventTime: 50 }),
      onTimer: ({ key }) => void fired.push(key),
    });
  const rig = new EngineRig(app);
  for (const key of ['bad', 'good']) rig.send('step', key, '', 0, { time: 0 });
  await rig.settle();
  rig.table().set('step:bad', GARBAGE);
  for (const watermark of [100, 200]) {
    rig.restart();
    rig.tick('step', watermark);
    await rig.settle();
  }
  expect(fired).toEqual(['good']);
  expect(rig.outputWatermark('step')).toBeLessThan(50);
  await rig.call(DISCARD, 'bad', 'step');
  expect(rig.outputWatermark('step')).toBe(200);
});

test('damaged broadcast state is not taken for empty: the keys that read it wait until it is mended', async () => {
  const seen: unknown[] = [];
  const app = job('rules', { keyGroups: 1 });
  const rules = app.source('rules', arraySource<string>({})).broadcast({
    state: { rule: value('none') },
    onRecord: ({ state }, rule) => state.rule.set(rule),
  });
  app
    .source('in', arraySource<number>({}))
    .keyBy(String)
    .process('step', { broadcast: rules, onRecord: (ctx) => void seen.push(ctx.broadcast.rule.get()) });
  const rig = new EngineRig(app);
  const broadcastOperator = rig.engine.runtimes.get('step')!.operator.broadcast!.id;
  rig.send(broadcastOperator, '', '', 'strict');
  await rig.settle();
  const sound = rig.table().get(`${broadcastOperator}:`)!;
  rig.table().set(`${broadcastOperator}:`, GARBAGE);
  rig.restart();
  rig.send('step', 'a', '', 1);
  await rig.settle();
  expect([seen, rig.logged]).toEqual([[], [expect.stringContaining('is damaged')]]);
  rig.table().set(`${broadcastOperator}:`, sound);
  rig.restart();
  await rig.settle();
  expect(seen).toEqual(['strict']);
});

test('a waiting message in bytes of another realm is not taken for damage', () => {
  const { names } = new StateLayout('diary', {});
  const pageOf = (message: unknown) => [names[STASH_SLOT], 0, [null, [0, 0, message], null]];
  expect(() => checkPage(pageOf(runInNewContext('new Uint8Array(1)')), names)).not.toThrow();
  expect(() => checkPage(pageOf('text'), names)).toThrow(/malformed/);
});
