import { job, typed } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { is, jobOf, type Letter, letters, matches, parse, run, spell, unopened } from './letters.js';

const a = letters.begin('a', is('a'));
const ab = a.followedBy('b', is('b'));
const many = (kind: string, count: number): string => Array.from({ length: count }, (_, n) => kind + n).join(' ');

describe('a failing condition', () => {
  test('costs only its record, even among ties and after other partial matches have taken it', async () => {
    const sought = a.next('b', ({ name }, earlier) => {
      if (name === 'bad' && earlier.a.name === 'a2') throw new RangeError('no such account');
      return true;
    });
    const tolerant = a.followedBy('b', ({ name }, earlier) => {
      if (name === 'bad' && earlier.a.name === 'a2') throw new RangeError('no such account');
      return name[0] === 'b';
    });
    expect((await run(sought, 'a2 bad b')).output('matches').map(spell)).toEqual(['a2 b']);
    const running = await run(tolerant, 'a1@1 a2@1 bad@1 b@1');
    expect(running.output('matches').map(spell)).toEqual(['a1 b', 'a2 b']);
    expect(running.deadLetters()).toMatchObject([
      {
        operator: 'find',
        key: 'k',
        time: 1,
        value: { name: 'bad', time: 1 },
        error: {
          code: 'condition-failed',
          message: "The condition of the pattern step 'b' failed: no such account",
          stack: expect.stringContaining('faults.test.ts'),
        },
      },
    ]);
  });

  test('may be an until, or one that returns a promise', async () => {
    const until = await run(a.oneOrMore({ until: () => JSON.parse('{') }), 'a');
    expect(until.deadLetters()[0]!.error.message).toMatch(/^The until of the pattern step 'a' failed: /);
    const promising = await run(
      letters.begin('a', () => Promise.reject(new Error('unseen'))),
      'a',
    );
    expect(promising.output('matches')).toEqual([]);
    expect(promising.deadLetters()[0]!.error.message).toContain('it returned a promise, but it must be synchronous');
    // biome-ignore lint/suspicious/noThenProperty: stands for the promise of another library
    const thenable = { then() {} };
    const foreign = await run(
      letters.begin('a', () => thenable),
      'a',
    );
    expect(foreign.deadLetters()[0]!.error.message).toContain('it returned a promise');
  });

  test('cannot change a record, while other steps still can', async () => {
    const app = job('notes');
    const source = { bounded: true, splits: unopened, open: unopened };
    const keyed = app.source<Letter>('in', source, { eventTime: 'ingestion' }).keyBy(() => 'k');
    const note = (letter: Letter): Letter => {
      letter.notes?.push('seen');
      return letter;
    };
    keyed.match('changing', letters.begin('a', note));
    keyed
      .match('reading', letters.begin('a'))
      .map((match) => note(match.a))
      .sink('after', { open: unopened });
    keyed
      .process('other', { emits: typed<Letter>(), onRecord: (ctx, letter) => ctx.emit(note(letter)) })
      .sink('beside', { open: unopened });
    const running = testJob(app);
    await running.push('in', [{ notes: [] }]);
    await running.end();
    expect(running.deadLetters()).toMatchObject([{ operator: 'changing', value: { notes: [] } }]);
    expect([running.output('after'), running.output('beside')]).toEqual([[{ notes: ['seen'] }], [{ notes: ['seen'] }]]);
  });
});

describe('the limit on partial matches', () => {
  test('may be met exactly', async () => {
    expect(await matches(ab, 'a1 a2 a3 b', { maxPartialMatches: 3 })).toHaveLength(3);
  });

  test('drops the oldest, and is reported once until the key has recovered', async () => {
    const running = await run(ab, `${many('a', 20)} b1 ${many('a', 4)} b2`, { maxPartialMatches: 3 });
    expect(running.output('matches').map(spell).sort().join()).toBe('a1 b2,a17 b1,a18 b1,a19 b1,a2 b2,a3 b2');
    const letter = {
      operator: 'find',
      key: 'k',
      value: { a: { name: 'a0' } },
      error: { code: 'too-many-partial-matches', message: expect.stringMatching(/'find'.* limit of 3 .*'k'/) },
    };
    expect(running.deadLetters()).toMatchObject([letter, letter]);
  });

  test('is 1,000 unless set, which tames a pattern that doubles with every record', async () => {
    const running = testJob(jobOf(a.next('b').oneOrMore({ combinations: true }).next('c', is('c'))));
    await running.push('in', parse(`a ${many('b', 60)} c`));
    await running.end();
    expect(running.output('matches').length).toBeGreaterThan(0);
    expect(running.output('matches').length).toBeLessThanOrEqual(1000);
    expect(running.deadLetters()).toMatchObject([{ error: { message: expect.stringContaining('limit of 1000') } }]);
    expect(running.storedFields).toBe(0);
  });

  test('counts completed matches that wait, and emits rather than drops them', async () => {
    const same = a.followedBy('b', ({ name }, earlier) => name === earlier.a.name.replace('a', 'b'));
    const running = await run(same, 'a0 a1 b1 a2 b2 a3 b3', { skip: 'past-last', maxPartialMatches: 3 });
    expect(running.output('matches').map(spell)).toEqual(['a1 b1', 'a2 b2', 'a3 b3']);
    expect(running.deadLetters()).toMatchObject([{ value: { a: { name: 'a0' } } }]);
  });
});

test('a match too large for a message is a dead letter, and the key goes on', async () => {
  const running = testJob(jobOf(a.next('b', is('b'))));
  const notes = ['x'.repeat(3_000_000)];
  await running.push(
    'in',
    parse('a1 b1 a2 b2').map((letter) => (letter.time < 3 ? { ...letter, notes } : letter)),
  );
  await running.end();
  expect(running.output('matches').map(spell)).toEqual(['a2 b2']);
  expect(running.deadLetters()).toMatchObject([{ operator: 'find', error: { code: 'too-large' } }]);
  expect(running.storedFields).toBe(0);
});

test('a record without event time is a dead letter', async () => {
  const app = job('untimed');
  app
    .source<Letter>('in', { bounded: true, splits: unopened, open: unopened }, { eventTime: 'ingestion' })
    .keyBy(() => 'k')
    .process('remind', {
      emits: typed<Letter>(),
      onRecord: (ctx) => ctx.timers.set('later', { after: 5 }),
      onTimer: (ctx) => ctx.emit({ name: 'a', time: 0 }),
    })
    .keyBy(() => 'k')
    .match('find', a);
  const running = testJob(app);
  await running.push('in', parse('a'));
  await running.advanceTime(5);
  expect(running.deadLetters()).toMatchObject([
    { value: { name: 'a' }, error: { message: "The pattern 'find' needs event time, but this record has none." } },
  ]);
});
