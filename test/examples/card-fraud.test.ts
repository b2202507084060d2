import { type TestJob, testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import app, { type Alert } from '../../examples/card-fraud/job.js';
import { expectExampleToMatchReadme } from './run-example.js';

function payment(minute: number, amount: number, more: { card?: string; category?: string; country?: string } = {}) {
  return { time: new Date(minute * 60_000), card: 'card-1', amount, category: 'food', country: 'DE', ...more };
}

const reasons = (run: TestJob): string[] => run.takeOutput<Alert>('alerts').map(({ reason }) => reason);

test('a second country is suspicious only within an hour, and only for the same card', async () => {
  const run = testJob(app);
  await run.push('payments', [payment(0, 10), payment(1, 10, { card: 'card-2', country: 'US' })]);
  await run.push('payments', [payment(60, 10, { country: 'FR' }), payment(119, 10, { country: 'BR' })]);
  expect(reasons(run)).toEqual(['used in FR and in BR within an hour']);
});

test.for([1, 2, 3])('probing is found once, though it arrives out of order (crash seed %i)', async (crashSeed) => {
  const run = testJob(app, { crashSeed });
  const tooSlow = [payment(20, 1), payment(21, 1), payment(30, 500)];
  for (const record of [payment(0, 1), payment(2, 500), payment(1.5, 0.5), ...tooSlow]) {
    await run.push('payments', [record]);
  }
  await run.end();
  expect(reasons(run)).toEqual(['tried with 1.00 and 0.50, then spent 500']);
});

test('a limit that changes while the job runs applies to the payments after it', async () => {
  const run = testJob(app);
  await run.push('limits', [{ category: 'food', limit: 100 }]);
  await run.push('payments', [payment(0, 100)]);
  expect(reasons(run)).toEqual([]);
  await run.push('limits', [{ category: 'food', limit: 50 }]);
  await run.push('payments', [payment(1, 100)]);
  expect(reasons(run)).toEqual(['spent 100 on food, over the limit of 50']);
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('card-fraud'));
