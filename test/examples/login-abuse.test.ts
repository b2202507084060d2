import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import app, { type Login } from '../../examples/login-abuse/job.js';
import { expectExampleToMatchReadme } from './run-example.js';

/** Each is `minute user ip`, and succeeds if it ends in `ok`. */
async function alertsFor(...attempts: string[]): Promise<unknown[]> {
  const run = testJob(app, { crashSeed: 1 });
  for (const attempt of attempts) {
    const [minute, user, ip, ok] = attempt.split(' ') as [string, string, string, string?];
    await run.push('logins', [{ time: `2025-03-14T09:0${minute}:00Z`, user, ip, ok: ok === 'ok' } satisfies Login]);
  }
  await run.end();
  return run.output('alerts');
}

test('an address that fails on four accounts within five minutes is reported once', async () => {
  expect(await alertsFor('0 a x', '1 b x', '1 c x', '2 d x')).toEqual([
    'spraying  x failed on 4 accounts within 5 minutes',
  ]);
  expect(await alertsFor('0 a x', '1 b x', '1 c x', '2 c x', '2 d y', '5 d x')).toEqual([]);
});

test('a success after three failures from the same address is reported once', async () => {
  expect(await alertsFor('0 a x', '0 a x', '1 a x', '1 a y ok', '2 a x', '2 a x ok')).toEqual([
    'guessed   x got in as a after 3 or more failures',
  ]);
  expect(await alertsFor('0 a x', '0 a x', '1 a x ok', '1 a x', '2 a x ok')).toEqual([]);
  expect(await alertsFor('0 a x', '1 a x', '2 a x', '5 a x ok')).toEqual([]);
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('login-abuse'));
