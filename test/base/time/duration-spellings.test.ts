import { actor, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { signedMs } from '../../../src/base/time/duration.js';

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];

test.each([
  [250, ['250ms', '250 ms', '250 milliseconds', '250msec', '.25s', '0.25 seconds', 'PT0.25S']],
  [SECOND, ['1s', ' 1 s ', '1 sec', '1 second', '1S']],
  [90 * MINUTE, ['90m', '90 min', '90 Minutes', '1.5h', '1h30m', '1h 30m', '1 hour, 30 minutes', '1 hr and 30 mins']],
  [3 * DAY, ['3d', '3 days', '3days', '3 DAYS', '72 hours', 'P3D', 'pt72h']],
  [14 * DAY, ['2w', '2 weeks', '2 wks', 'P2W']],
  [-(DAY + 2 * HOUR + MINUTE), ['-1d 2h 1m', '-P1DT2H1M']],
])('%d ms can be written in the usual ways', (ms, spellings) => {
  expect(spellings.map((text) => signedMs(text, 'It'))).toEqual(spellings.map(() => ms));
});

test.each([
  '',
  '-',
  '5',
  's',
  'P',
  'PT',
  'P1DT',
  '3 dais',
  '1h 30',
  '1m 30m',
  '1,5h',
  '1h and',
  '1h -5m',
  '1e3s',
  '5 constructor',
])('%j is refused', (text) => {
  expect(() => signedMs(text, 'It')).toThrow('which is not a duration: give milliseconds or text');
});

test.each(['1 month', '1M', '2mo', '1y', '3 years', 'P1M', 'P1Y'])('%j is refused, since its length varies', (text) => {
  expect(() => signedMs(text, 'It')).toThrow('months and years differ in length');
});

test("a timer of '3 days' fires after three days", async () => {
  const reminder = actor('reminder', {
    state: { rung: value(false) },
    handlers: { arm: (ctx) => ctx.timers.set('ring', { after: '3 days' }) },
    onTimer: (ctx) => ctx.state.rung.set(true),
  });
  const run = testJob(reminder);
  await run.call(reminder, 'k').arm();
  await run.advanceTime(3 * DAY - 1);
  expect(await run.state(reminder, 'k')).toEqual({ rung: false });
  await run.advanceTime(1);
  expect(await run.state(reminder, 'k')).toEqual({ rung: true });
});
