import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import app, { type View } from '../../examples/web-sessions/job.js';
import { expectExampleToMatchReadme } from './run-example.js';

const view = (clock: string, path = '/'): View => ({ time: `2025-03-14T${clock}:00Z`, visitor: 'v', path });

test('a session is reported when the watermark shows that it is over, and a day when that is', async () => {
  const run = testJob(app, { crashSeed: 1 });
  await run.push('views', [view('09:00'), view('09:29', '/thanks'), view('10:00')]);
  expect(run.takeOutput('report')).toEqual([]);

  await run.push('views', [view('10:01')]);
  expect(run.takeOutput('report')).toEqual(['session  2025-03-14 09:00-09:29  v  views: 2  orders: 1']);

  await run.push('views', [view('09:10', '/cart')]);
  expect(run.takeOutput('report')).toEqual(['late     2025-03-14T09:10:00Z  v  /cart']);

  await run.advanceWatermark('views', '2025-03-15T00:00:00Z');
  expect(run.takeOutput('report')).toEqual([
    'session  2025-03-14 10:00-10:01  v  views: 2  orders: 0',
    'day      2025-03-14  sessions: 2  views per session: 2.0  bounces: 0',
  ]);
  expect(run.storedFields).toBe(0);
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('web-sessions'));
