import assert from 'node:assert/strict';
import { test } from 'node:test';
import { testJob } from 'keyloom/testing';
import app from './job.js';

const at = (clock: string) => `2026-03-02T${clock}.000Z`;

// The test stands in for Kafka, so it pushes records as the source would give them.
const click = (path: string, clock: string) => ({ value: { time: at(clock), user: 'ann', path } });

test("a minute's clicks are counted when a later click shows that the minute is over", async () => {
  const run = testJob(app);
  await run.push('clicks', [click('/', '09:00:05'), click('/', '09:01:02'), click('/', '09:00:59')]);
  assert.deepEqual(run.output('counts'), []);

  await run.push('clicks', [click('/', '09:01:30')]);
  assert.deepEqual(run.output('counts'), [{ path: '/', minute: at('09:00:00'), clicks: 2 }]);
});

test('crashes count no click twice, and a tombstone is no click', async () => {
  const run = testJob(app, { crashSeed: 1 });
  const tombstone = { value: null, timestamp: Date.parse(at('09:00:10')) };
  for (const record of [click('/', '09:00:05'), tombstone, click('/', '09:00:20')]) await run.push('clicks', [record]);
  await run.end();
  assert.deepEqual(run.output('counts'), [{ path: '/', minute: at('09:00:00'), clicks: 2 }]);
  assert.deepEqual(run.deadLetters(), []);
});
