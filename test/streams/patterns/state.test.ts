import type { Job } from 'keyloom';
import { type TestJob, testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { planOf } from '../../../src/streams/job.js';
import { is, jobOf, type Letter, letters, parse, spell } from './letters.js';

const a = letters.begin('a', is('a'));
const ab = a.followedBy('b', is('b'));

async function takenNames(running: TestJob): Promise<string[]> {
  const taken = (await running.state('find', 'k')).taken as Map<number, [number, Letter]>;
  return [...taken.values()].map(([, { name }]) => name);
}

/** Goes on from the stored bytes with the pattern of another job. */
async function redeploy(running: TestJob, old: Job, next: Job): Promise<void> {
  const operatorOf = (app: Job) => planOf(app, 'A test').operators.get('find')!.operator;
  Object.assign(operatorOf(old), operatorOf(next));
  await running.restart();
}

test('the stored format stays as it is', async () => {
  const running = testJob(jobOf(ab.oneOrMore({ greedy: true }).followedBy('c', is('c')).within(100)));
  await running.push('in', parse('a b x y@9'));
  expect(await running.state('find', 'k')).toEqual({
    waiting: new Map([[3, [9, { name: 'y', time: 9 }]]]),
    taken: new Map([
      [0, [1, { name: 'a', time: 1 }, [0, -1, -1]]],
      [1, [2, { name: 'b', time: 2 }, [1, 0, 0]]],
    ]),
    progress: [1069827870, false, [1, 0, 1, 1, 1, 1, 0, 2, 0, 2], []],
  });
});

test('a record is stored once however many partial matches hold it, and only while one does', async () => {
  const running = testJob(jobOf(a.followedByAny('b', is('b')).followedBy('c', is('c')).within(10)));
  await running.push('in', parse('a1 a2 x b1 a3 b2 y'));
  await running.advanceWatermark('in', 7);
  expect(await takenNames(running)).toEqual(['a1', 'a2', 'b1', 'a3', 'b2']);
  await running.restart();
  await running.advanceWatermark('in', 12);
  expect(await takenNames(running)).toEqual(['a3', 'b2']);
  await running.advanceWatermark('in', 15);
  expect(running.storedFields).toBe(0);
});

test('a condition that does not read earlier steps runs once for a record', async () => {
  const asked: string[] = [];
  const running = testJob(jobOf(a.followedBy('b', ({ name }) => asked.push(name) < 0)));
  await running.push('in', parse('a1 a2 a3 x'));
  await running.end();
  expect(asked).toEqual(['a2', 'a3', 'x']);
});

test('a partial match of 20,000 records survives a restart', async () => {
  const long = a.next('b', is('b')).oneOrMore({ consecutive: true }).next('c', is('c'));
  const running = testJob(jobOf(long));
  await running.push('in', parse(`a${' b'.repeat(20_000)}`));
  await running.restart();
  await running.push('in', parse('c@30000'));
  await running.end();
  expect(running.output<{ b: Letter[] }>('matches').map(({ b }) => b.length)).toEqual([20_000]);
  expect(running.storedFields).toBe(0);
});

test('partial matches outlive a change of conditions and within', async () => {
  const old = jobOf(ab.within(5));
  const running = testJob(old);
  await running.push('in', parse('a x y'));
  await redeploy(running, old, jobOf(a.followedBy('b', is('c')).within(50)));
  await running.push('in', parse('b@20 c'));
  await running.end();
  expect(running.output('matches').map(spell)).toEqual(['a c']);
  expect(running.deadLetters()).toEqual([]);
});

test('a change of steps drops partial matches with a dead letter, and keeps waiting records', async () => {
  const old = jobOf(ab);
  const running = testJob(old);
  await running.push('in', parse('a1 a2 a3'));
  await redeploy(running, old, jobOf(ab.times(2)));
  await running.push('in', parse('b1@4 b2'));
  await running.end();
  expect(running.output('matches').map(spell)).toEqual(['a3 b1 b2']);
  expect(running.deadLetters()).toMatchObject([{ value: parse('a1 a2'), error: { code: 'pattern-changed' } }]);
  expect(running.storedFields).toBe(0);
});
