import fc from 'fast-check';
import { actor, aggregating, list, map, reducing, TerminalError, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { ObjectShape } from '../../src/base/encoding/shapes.js';

const TTL = 1000;

type Change =
  | ['add', count: number, size: number]
  | ['put', from: number, count: number, size: number]
  | ['delete', from: number, count: number]
  | ['grow in place', key: number]
  | ['value', size: number]
  | ['clear', 'items' | 'entries' | 'text'];

const count = fc.integer({ min: 1, max: 70 });
const key = fc.integer({ min: 0, max: 150 });
const size = fc.constantFrom(1, 1, 40, 700);
const change: fc.Arbitrary<Change> = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(fc.constant('add' as const), count, size) },
  { weight: 3, arbitrary: fc.tuple(fc.constant('put' as const), key, count, size) },
  { weight: 3, arbitrary: fc.tuple(fc.constant('delete' as const), key, count) },
  { weight: 2, arbitrary: fc.tuple(fc.constant('grow in place' as const), key) },
  { weight: 1, arbitrary: fc.tuple(fc.constant('value' as const), fc.constantFrom(1, 3000)) },
  {
    weight: 1,
    arbitrary: fc.tuple(
      fc.constant('clear' as const),
      fc.constantFrom('items' as const, 'entries' as const, 'text' as const),
    ),
  },
);
const round = fc.record({
  changes: fc.array(change, { maxLength: 4 }),
  fails: fc.nat(4).map((n) => n === 0),
  restart: fc.boolean(),
  wait: fc.constantFrom(0, 0, 300, 500),
});
const range = (from: number, length: number) => Array.from({ length }, (_, at) => from + at);

test.each([undefined, TTL])('lists, maps and values behave like plain ones, with a ttl of %s', async (ttl) => {
  const subject = actor('subject', {
    state: { items: list<string>({ ttl }), entries: map<number, { text: string }>({ ttl }), text: value('', { ttl }) },
    handlers: {
      apply({ state }, { changes, fails, tag }: { changes: Change[]; fails: boolean; tag: string }) {
        for (const c of changes) {
          if (c[0] === 'add') for (const at of range(0, c[1])) state.items.add(tag + at + 'x'.repeat(c[2]));
          if (c[0] === 'put') for (const at of range(c[1], c[2])) state.entries.set(at, { text: tag.repeat(c[3]) });
          if (c[0] === 'delete') for (const at of range(c[1], c[2])) state.entries.delete(at);
          if (c[0] === 'grow in place' && state.entries.has(c[1])) state.entries.get(c[1])!.text += 'y'.repeat(3000);
          if (c[0] === 'value') state.text.set(tag.repeat(c[1]));
          if (c[0] === 'clear') state[c[1]].clear();
        }
        if (fails) throw new TerminalError('refused');
        return [state.items.size(), state.items.values().length, state.entries.size(), state.entries.entries().length];
      },
    },
  });
  const property = fc.asyncProperty(fc.array(round, { minLength: 5, maxLength: 14 }), async (rounds) => {
    const job = testJob(subject);
    let model = {
      items: [] as [string, number][],
      entries: new Map<number, [string, number]>(),
      text: ['', 0] as [string, number],
    };
    for (const [index, { changes, fails, restart, wait }] of rounds.entries()) {
      const [tag, now, next] = [index.toString(36), job.now, structuredClone(model)];
      for (const c of changes) {
        if (c[0] === 'add') for (const at of range(0, c[1])) next.items.push([tag + at + 'x'.repeat(c[2]), now]);
        if (c[0] === 'put') for (const at of range(c[1], c[2])) next.entries.set(at, [tag.repeat(c[3]), now]);
        if (c[0] === 'delete') for (const at of range(c[1], c[2])) next.entries.delete(at);
        if (c[0] === 'grow in place' && next.entries.has(c[1]))
          next.entries.set(c[1], [next.entries.get(c[1])![0] + 'y'.repeat(3000), now]);
        if (c[0] === 'value') next.text = [tag.repeat(c[1]), now];
        if (c[0] === 'clear') Object.assign(next, { [c[1]]: { items: [], entries: new Map(), text: ['', now] }[c[1]] });
      }
      const reply = job.call(subject, 'k').apply({ changes, fails, tag });
      if (fails) await expect(reply).rejects.toThrow('refused');
      else expect(await reply).toEqual([next.items.length, next.items.length, next.entries.size, next.entries.size]);
      if (!fails) model = next;
      if (restart) await job.restart();
      await job.advanceTime(wait);

      const alive = ([, at]: [string, number]) => ttl === undefined || at + ttl > job.now;
      model = {
        items: model.items.filter(alive),
        entries: new Map([...model.entries].filter(([, entry]) => alive(entry))),
        text: alive(model.text) ? model.text : ['', 0],
      };
      expect(await job.state(subject, 'k')).toEqual({
        items: model.items.map(([item]) => item),
        entries: new Map(Array.from(model.entries, ([at, [text]]) => [at, { text }])),
        text: model.text[0],
      });
    }
    if (ttl) await job.advanceTime(ttl + 1000);
    else
      await job.call(subject, 'k').apply({
        changes: [
          ['clear', 'items'],
          ['clear', 'entries'],
          ['clear', 'text'],
        ],
        fails: false,
        tag: '',
      });
    expect(job.storedFields).toBe(0);
  });
  await fc.assert(property, { numRuns: 40, seed: 2 });
});

test('reducing and aggregating state fold what is added, and expire', async () => {
  const mean = {
    create: () => ({ sum: 0, count: 0 }),
    add: (acc: { sum: number; count: number }, n: number) =>
      Object.assign(acc, { sum: acc.sum + n, count: acc.count + 1 }),
    result: ({ sum, count }: { sum: number; count: number }) => (count ? sum / count : null),
  };
  const subject = actor('subject', {
    state: { highest: reducing<number>(Math.max, { ttl: '1s' }), mean: aggregating(mean, { ttl: '2s' }) },
    handlers: {
      add({ state }, n: number) {
        state.highest.add(n);
        state.mean.add(n);
        if (n < 0) throw new TerminalError('negative');
      },
    },
  });
  const job = testJob(subject);
  for (const n of [3, 9, -50, 6]) await job.send(subject, 'k').add(n);
  await job.advanceTime(999);
  expect(await job.state(subject, 'k')).toEqual({ highest: 9, mean: 6 });
  await job.advanceTime(1);
  expect(await job.state(subject, 'k')).toEqual({ highest: undefined, mean: 6 });
  await job.advanceTime(1000);
  expect(await job.state(subject, 'k')).toEqual({ highest: undefined, mean: null });
  expect(job.storedFields).toBe(0);
});

test('reads refresh a ttl only on request', async () => {
  const options = { ttl: '1s', refreshOnRead: true };
  const subject = actor('subject', {
    state: {
      plain: value(0, { ttl: '1s' }),
      one: value(0, options),
      items: list<number>(options),
      entries: map<string, number>(options),
    },
    handlers: {
      write({ state }) {
        state.plain.set(1);
        state.one.set(1);
        state.items.add(1);
        state.entries.set('read', 1);
        state.entries.set('unread', 1);
      },
      read: ({ state }) => [state.plain.get(), state.one.get(), state.items.values(), state.entries.get('read')],
    },
  });
  const job = testJob(subject);
  await job.call(subject, 'k').write();
  await job.advanceTime(600);
  await job.call(subject, 'k').read();
  await job.advanceTime(600);
  expect(await job.state(subject, 'k')).toEqual({ plain: 0, one: 1, items: [1], entries: new Map([['read', 1]]) });
});

test('an object changed in place is kept on success, leaves no trace on failure, and is shared with nobody', async () => {
  const shared = { tags: ['shared'] };
  const subject = actor('subject', {
    state: { profile: value({ tags: [] as string[] }), items: list<{ tags: string[] }>() },
    handlers: {
      adopt(ctx) {
        ctx.state.profile.set(shared);
        ctx.state.items.add(shared);
      },
      tag(ctx, tag: string) {
        ctx.state.profile.get().tags.push(tag);
        for (const item of ctx.state.items.values()) item.tags.push(tag);
        ctx.emit(ctx.state.profile.get());
        if (tag === 'bad') throw new TerminalError('bad tag');
      },
    },
  });
  const job = testJob(subject);
  await job.send(subject, 'a').adopt();
  shared.tags.push('leak');
  for (const tag of ['one', 'bad', 'two']) await job.send(subject, 'a').tag(tag);
  await job.send(subject, 'b').tag('own');
  const tags = ['shared', 'one', 'two'];
  expect(await job.state(subject, 'a')).toEqual({ profile: { tags }, items: [{ tags }] });
  expect(await job.state(subject, 'c')).toEqual({ profile: { tags: [] }, items: [] });
  expect(job.output('output')).toEqual([{ tags: ['shared', 'one'] }, { tags }, { tags: ['own'] }]);
});

test('a head that is encoded in another way later still counts as the stored one', async () => {
  const subject = actor('subject', {
    state: { kept: value<object>() },
    handlers: {
      set: ({ state }, surplus: number) => state.kept.set({ ofModelTest: 1, surplus }),
      touch() {},
    },
  });
  // A shape with many children gets no more, so the first write falls back to msgpackr, which writes -33 shorter.
  ObjectShape.named(['ofModelTest']);
  for (let at = 0; at < 40; at++) ObjectShape.of({ ofModelTest: 1, [`other${at}`]: 1 });
  const job = testJob(subject);
  await job.call(subject, 'k').set(-33);
  ObjectShape.named(['ofModelTest', 'surplus']);
  await job.call(subject, 'k').touch();
  expect((await job.state(subject, 'k')).kept).toEqual({ ofModelTest: 1, surplus: -33 });
});
