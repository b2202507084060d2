import { count, type EventTimeOptions, job, tumbling } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { at, byKey, collect, type Event, newWindows, timed } from './parts.js';

function counting(eventTime: Partial<EventTimeOptions<Event>> = {}) {
  const app = job('slips', { keyGroups: 8 });
  collect(timed(app, 'in', eventTime).keyBy(byKey).window(tumbling('10s')).aggregate('count', count()));
  return testJob(app);
}

test('a number that may have been rounded is no key', async () => {
  const run = counting();
  const keys = [2 ** 53 - 1, 2 ** 53, -1.29e18, 1290000000000000101n];
  await run.push(
    'in',
    keys.map((key) => at(key as unknown as string, 1)),
  );
  await run.end();
  expect(newWindows(run)).toEqual(['1290000000000000101 [0, 10000) 1', '9007199254740991 [0, 10000) 1']);
  const refusal = { error: { code: 'invalid-key', message: expect.stringMatching(/beyond 2\^53.*bigIntegers/) } };
  expect(run.deadLetters()).toMatchObject([refusal, refusal]);
});

test.each([
  [1738324801000000, undefined, /look like microseconds but are read as milliseconds, in the year 57055.*unit to 'us'/],
  [1738324801000, 's', /look like milliseconds but are read as seconds.*unit to 'ms'/],
  [1738324801, 'ms', /unit to 's'/],
  [1738324801000, 'us', /in the year 1970.*unit to 'ms'/],
  [1738324801000000, 'ns', /unit to 'us'/],
  [1738324801000000000, 'us', /unit to 'ns'/],
] as const)('the time %d in the unit %s warns once', async (time, unit, warning) => {
  const run = counting({ unit });
  await run.push('in', [at('a', time), at('a', time)]);
  expect(run.warnings).toEqual([expect.stringMatching(warning)]);
});

test.each([
  [86_400_000, undefined],
  [500_000_000_000, undefined],
  [-1e12, undefined],
  [1738324801000000, 'us'],
  [1700, 's'],
] as const)('the time %d in the unit %s does not warn', async (time, unit) => {
  const run = counting({ unit });
  await run.push('in', [at('a', time)]);
  expect(run.warnings).toEqual([]);
});

test.each([
  ['Zo\u00eb', 'Zoe\u0308', /how their accents are encoded/],
  ['Paris', 'paris ', /'Paris' and 'paris ' of 'count' differ only in case/],
  ['New York', 'New\u00a0York', /spaces/],
])('the keys %j and %j stay two, with one warning', async (one, other, warning) => {
  const run = counting();
  await run.push(
    'in',
    [one, '007', '7', other, other].map((key) => at(key, 1)),
  );
  await run.end();
  expect(newWindows(run)).toHaveLength(4);
  expect(run.warnings).toEqual([expect.stringMatching(warning)]);
});
