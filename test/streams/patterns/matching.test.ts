import { describe, expect, test } from 'vitest';
import { is, type Letter, letters, matches, run } from './letters.js';

const a = letters.begin('a', is('a'));
const digit = ({ name }: Letter): number => Number(name[1]);

describe('steps', () => {
  test('next, followedBy and followedByAny differ in what they pass over', async () => {
    expect(await matches(a.next('b', is('b')), 'a c b1 b2')).toEqual([]);
    expect(await matches(a.next('b', is('b')), 'a b1 b2')).toEqual(['a b1']);
    expect(await matches(a.followedBy('b', is('b')), 'a c b1 b2')).toEqual(['a b1']);
    expect(await matches(a.followedByAny('b', is('b')), 'a c b1 b2')).toEqual(['a b1', 'a b2']);
  });

  test('a step without a condition takes any record', async () => {
    expect(await matches(a.next('any'), 'a1 x a2 a3')).toEqual(['a1 x', 'a2 a3']);
  });

  test('notNext looks at one record, and notFollowedBy at all until the next step', async () => {
    const text = 'a1 x b1 a2 c x b2 a3 c b3';
    expect(await matches(a.notNext('x', is('x')).followedBy('b', is('b')), text)).toEqual(['a2 b2', 'a3 b3']);
    expect(await matches(a.notFollowedBy('x', is('x')).followedBy('b', is('b')), text)).toEqual(['a3 b3']);
  });

  test('a notNext at the end needs a next record', async () => {
    expect(await matches(a.notNext('x', is('x')), 'a1 x a2 c a3')).toEqual(['a2']);
  });

  test('a record that is both forbidden and wanted completes a match, but carries none on', async () => {
    const ab = a.notFollowedBy('x', is('x')).followedBy('b', is('b', 'x'));
    expect(await matches(ab, 'a x c')).toEqual(['a x']);
    expect(await matches(ab.followedBy('c', is('c')), 'a x c')).toEqual([]);
  });

  test('a match holds a record, maybe a record, or an array, and nothing for a forbidding step', async () => {
    const sought = a
      .notNext('x', is('x'))
      .followedBy('b', is('b'))
      .optional()
      .followedBy('c', is('c'))
      .times([0, 2])
      .followedBy('d', is('d'))
      .times(1);
    expect((await run(sought, 'a d')).output('matches')).toStrictEqual([
      { a: { name: 'a', time: 1 }, c: [], d: [{ name: 'd', time: 2 }] },
    ]);
    expect((await matches(sought, 'a b c d')).sort()).toEqual(['a b c d', 'a b d', 'a c d', 'a d']);
  });

  test('building on a pattern leaves it as it was', async () => {
    a.times(2).next('b').within(1);
    a.optional();
    expect(await matches(a, 'a1 b a2')).toEqual(['a1', 'a2']);
  });
});

describe('repeats', () => {
  const b = a.followedBy('b', is('b'));
  const between = async (sought: ReturnType<typeof b.times>, text: string): Promise<string[]> =>
    (await matches(sought.followedBy('c', is('c')), `a ${text} c`)).map((match) => match.slice(2, -2)).sort();

  test('counts', async () => {
    expect(await between(b.times(2), 'b1 b2 b3')).toEqual(['b1 b2']);
    expect(await between(b.times([1, 2]), 'b1 b2 b3')).toEqual(['b1', 'b1 b2']);
    expect(await between(b.times([0, 1]), 'b1 b2')).toEqual(['', 'b1']);
    expect(await between(b.times([2, Infinity]), 'b1 b2 b3')).toEqual(['b1 b2', 'b1 b2 b3']);
  });

  test('gaps', async () => {
    const text = 'b1 b2 x b3';
    expect(await between(b.oneOrMore(), text)).toEqual(['b1', 'b1 b2', 'b1 b2 b3']);
    expect(await between(b.oneOrMore({ consecutive: true }), text)).toEqual(['b1', 'b1 b2']);
    expect(await between(b.oneOrMore({ combinations: true }), text)).toEqual(['b1', 'b1 b2', 'b1 b2 b3', 'b1 b3']);
  });

  test('greedy and until', async () => {
    expect(await between(b.oneOrMore({ greedy: true }), 'b1 b2 x b3')).toEqual(['b1 b2 b3']);
    expect(await between(b.oneOrMore({ until: is('x') }), 'b1 b2 x b3')).toEqual(['b1', 'b1 b2']);
    expect(await between(b.oneOrMore({ greedy: true, until: is('x') }), 'b1 b2 x b3')).toEqual(['b1 b2']);
  });

  test('a greedy step with an upper count does not match a longer run', async () => {
    expect(await between(b.times([1, 2], { greedy: true }), 'b1 b2')).toEqual(['b1 b2']);
    expect(await between(b.times([1, 2], { greedy: true }), 'b1 b2 b3')).toEqual([]);
  });

  test('a notFollowedBy also holds between the repeats before it', async () => {
    const sought = a.times(2).notFollowedBy('x', is('x')).followedBy('b', is('b'));
    expect(await matches(sought, 'a1 x a2 a3 b')).toEqual(['a2 a3 b']);
  });
});

describe('conditions', () => {
  test('see earlier steps, and their own repeats', async () => {
    const above = a.followedBy('b', (letter, earlier) => is('b')(letter) && digit(letter) > digit(earlier.a));
    expect(await matches(above, 'a5 a1 b3 b7')).toEqual(['a1 b3', 'a5 b7']);
    const rising = letters
      .begin('run', (letter, { run }) => run.every((before) => digit(before) < digit(letter)))
      .times(3, { consecutive: true });
    expect(await matches(rising, 'n1 n2 n1 n3 n4 n5')).toEqual(['n1 n3 n4', 'n3 n4 n5']);
  });

  test('until sees the repeats so far', async () => {
    const sought = a.next('b').oneOrMore({ until: (_, { b }) => b.length === 2 });
    expect(await matches(sought, 'a b1 b2 b3')).toEqual(['a b1', 'a b1 b2']);
  });

  test('may reorder the arrays they are given', async () => {
    const sought = a.times(2).next('b', (_, earlier) => earlier.a.reverse()[0]!.name === 'a2');
    expect(await matches(sought, 'a1 a2 b')).toEqual(['a1 a2 b']);
  });
});

describe('skip strategies', () => {
  const sought = a.oneOrMore({ consecutive: true }).next('b', is('b')).oneOrMore({ consecutive: true });
  const pair = letters.begin('first').times(2).next('second').times(2);

  test('none keeps every match', async () => {
    expect((await matches(sought, 'a1 a2 b1 b2')).sort()).toEqual(['a1 a2 b1', 'a1 a2 b1 b2', 'a2 b1', 'a2 b1 b2']);
  });

  test('to-next keeps one for each first record, and past-last none that overlap', async () => {
    expect(await matches(sought, 'a1 a2 b1 b2', { skip: 'to-next' })).toEqual(['a1 a2 b1', 'a2 b1']);
    expect(await matches(sought, 'a1 a2 b1 b2 a3 b3', { skip: 'past-last' })).toEqual(['a1 a2 b1', 'a3 b3']);
  });

  test('toFirst and toLast go on from a record of the match', async () => {
    const text = '1 2 3 4 5 6 7';
    expect(await matches(pair, text, { skip: { toFirst: 'second' } })).toEqual(['1 2 3 4', '3 4 5 6']);
    expect(await matches(pair, text, { skip: { toLast: 'second' } })).toEqual(['1 2 3 4', '4 5 6 7']);
  });

  test('a match waits for an earlier partial match, which may replace it', async () => {
    const same = a.followedBy('b', (letter, earlier) => is('b')(letter) && digit(letter) === digit(earlier.a));
    expect(await matches(same, 'a1 a2 b2 b1', { skip: 'past-last' })).toEqual(['a1 b1']);
    expect(await matches(same, 'a1 a2 b2 x', { skip: 'past-last' })).toEqual(['a2 b2']);
  });
});
