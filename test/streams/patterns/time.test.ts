import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { is, jobOf, letters, matches, parse, run, spell, spellTimed } from './letters.js';

const a = letters.begin('a', is('a'));
const ab = a.followedBy('b', is('b'));

test('records are matched by time, and ties by arrival', async () => {
  const eventTime = { outOfOrder: 10 };
  expect(await matches(letters.begin('all').times(5), 'e@5 b@3 c@3 a@-1 d@3', { eventTime })).toEqual(['a b c d e']);
});

test('a match comes out when the watermark reaches its last record', async () => {
  const running = testJob(jobOf(ab));
  await running.push('in', parse('a@1 b@5'));
  expect(running.output('matches')).toEqual([]);
  await running.advanceWatermark('in', 5);
  expect(spellTimed(running, 'matches')).toEqual(['a b @5']);
  expect(running.storedFields).toBe(0);
});

test('a record at or below the watermark is late', async () => {
  const running = await run(ab, 'a@1 x@10 b1@9 b2@10');
  expect(running.output('late')).toEqual([{ name: 'b1', time: 9 }]);
  expect(running.lateRecords).toBe(1);
  expect(running.output('matches').map(spell)).toEqual(['a b2']);
});

test('keys are matched apart', async () => {
  const running = testJob(jobOf(a.next('b', is('b'))));
  const keys = ['x', 'y', 'y', 'x'];
  await running.push(
    'in',
    parse('a1 a2 b1 b2').map((letter, at) => ({ ...letter, key: keys[at] })),
  );
  await running.end();
  expect(running.output('matches').map(spell).sort()).toEqual(['a1 b2', 'a2 b1']);
});

test.each([0, -10, -1000])('within excludes its end, from the time %i', async (t) => {
  const running = await run(ab.within(10), `a1@${t} b1@${t + 9} a2@${t + 20} b2@${t + 30}`, { timedOut: true });
  expect(spellTimed(running, 'matches')).toEqual([`a1 b1 @${t + 9}`]);
  expect(spellTimed(running, 'timed-out')).toEqual([`a2 @${t + 30}`]);
});

test('the watermark alone times a partial match out, and nothing is left', async () => {
  const running = testJob(jobOf(ab.times(2).followedBy('c').times(2).within('1s'), { timedOut: true }));
  await running.push('in', parse('a@0 b@1'));
  await running.advanceWatermark('in', 999);
  expect(running.output('timed-out')).toEqual([]);
  await running.advanceWatermark('in', 1000);
  expect(running.output('timed-out')).toStrictEqual([{ a: { name: 'a', time: 0 }, b: [{ name: 'b', time: 1 }] }]);
  expect(running.storedFields).toBe(0);
});

test('a notFollowedBy at the end matches when within runs out', async () => {
  const sought = a.notFollowedBy('b', is('b')).within(10);
  const running = await run(sought, 'a1@0 b@9 a2@20 b@30 a3@40', { timedOut: true });
  expect(spellTimed(running, 'matches')).toEqual(['a2 @30', 'a3 @50']);
  expect(running.output('timed-out')).toEqual([]);
});

test('a repeat without an exact count reaches a notFollowedBy at the end only through a further record', async () => {
  const sought = a.times([2, Infinity]).notFollowedBy('b', is('b')).within(10);
  expect(await matches(sought, 'a1 a2')).toEqual([]);
  expect(await matches(sought, 'a1 a2 x')).toEqual(['a1 a2']);
});

test('a completed match that waits comes out when the partial match before it times out', async () => {
  const same = a.followedBy('b', ({ name }, earlier) => name === earlier.a.name.replace('a', 'b')).within(10);
  const running = await run(same, 'a1@0 a2 b2 x@50', { skip: 'past-last', timedOut: true });
  expect(spellTimed(running, 'matches')).toEqual(['a2 b2 @10']);
  expect(spellTimed(running, 'timed-out')).toEqual(['a1 @10']);
});

test('ingestion time serves records without a time of their own', async () => {
  const running = testJob(jobOf(ab.within('1s'), { eventTime: 'ingestion', timedOut: true }), { now: 5000 });
  await running.push('in', [{ name: 'a1' }]);
  await running.push('in', [{ name: 'b1' }, { name: 'a2' }]);
  await running.advanceTime('2s');
  await running.push('in', [{ name: 'b2' }]);
  await running.advanceTime('1s');
  expect(spellTimed(running, 'matches')).toEqual(['a1 b1 @5000']);
  expect(spellTimed(running, 'timed-out')).toEqual(['a2 @6000']);
  expect([running.lateRecords, running.storedFields]).toEqual([0, 0]);
});
