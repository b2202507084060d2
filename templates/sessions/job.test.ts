import assert from 'node:assert/strict';
import { test } from 'node:test';
import { testJob } from 'keyloom/testing';
import app from './job.js';

const at = (clock: string) => `2026-03-02T${clock}:00.000Z`;
const view = (user: string, clock: string) => ({ time: at(clock), user, path: '/' });

test('a session is reported once its user has been away for 30 minutes', async () => {
  const run = testJob(app);
  await run.push('views', [view('ann', '09:00'), view('ann', '09:20')]);
  assert.deepEqual(run.output('out'), []);

  // Time is the time in the records, so anybody's later view ends the session.
  await run.push('views', [view('bob', '10:00')]);
  assert.deepEqual(run.output('out'), [{ user: 'ann', began: at('09:00'), views: 2 }]);
});

test('a view that arrives out of order still counts, also through crashes', async () => {
  const run = testJob(app, { crashSeed: 1 });
  for (const clock of ['09:01', '09:00', '09:10']) await run.push('views', [view('ann', clock)]);
  await run.end();
  assert.deepEqual(run.output('out'), [{ user: 'ann', began: at('09:00'), views: 3 }]);
});
