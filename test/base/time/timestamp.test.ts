import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { checkTimestampOptions, type TimestampOptions, toEpochMs } from '../../../src/base/time/timestamp.js';

const NOON = Date.UTC(2025, 0, 31, 12);

afterEach(() => void vi.unstubAllEnvs());

test.each([
  '2025-01-31T12:00:00Z',
  '2025-01-31T12:00:00.000',
  '2025-01-31t12:00z',
  '2025-01-31T17:30:00+05:30',
  '2025-01-31T13:00:00+0100',
  '2025-01-31T13:00:00+01:00[Europe/Berlin]',
  '2025-01-31T13:00:00[Europe/Berlin]',
  '20250131T120000Z',
  '2025-01-31 12:00:00',
  ' 2025-01-31 12:00:00,000 ',
  '2025-01-31 04:00:00.000999-08',
  '2025-01-31 12:00:00 UTC',
  '2025-01-31 13:00:00 +0100 CET',
  '2025/1/31 12:00',
  'Fri, 31 Jan 2025 12:00:00 GMT',
  '31 Jan 25 07:00 EST',
  'Fri, 31 Jan 2025 13:00:00 +0100 (CET)',
  '31/Jan/2025:05:00:00 -0700',
  '[31/Jan/2025:12:00:00 +0000]',
  'Fri Jan 31 12:00:00 2025',
  'Fri Jan 31 2025 13:00:00 GMT+0100 (Central European Standard Time)',
  'January 31, 2025 12:00 PM',
  '31.01.2025 12:00',
  '1/31/2025, 12:00:00\u202fPM',
  String(NOON),
])('%s is noon, whatever the zone of the machine', (text) => {
  vi.stubEnv('TZ', 'Asia/Kolkata');
  expect(toEpochMs(text)).toBe(NOON);
});

test.each<[unknown, TimestampOptions, number]>([
  [1.9, {}, 1],
  [-0.5, {}, -1],
  [-0, {}, 0],
  [1.001, { unit: 's' }, 1001],
  [1999, { unit: 'us' }, 1],
  [1_700_000_000_123_999_999n, { unit: 'ns' }, 1_700_000_000_123],
  [-1n, { unit: 'ns' }, -1],
  ['1700000000123999999', { unit: 'ns' }, 1_700_000_000_123],
  ['1700000000.5', { unit: 's' }, 1_700_000_000_500],
  [new Date(5), { unit: 's' }, 5],
  ['2025-01-31', {}, Date.UTC(2025, 0, 31)],
  ['2025-01-31 12:30 AM', {}, Date.UTC(2025, 0, 31, 0, 30)],
  ['2016-12-31T23:59:60Z', {}, Date.UTC(2016, 11, 31, 23, 59, 59)],
  ['2025-01-31 13:00:00', { zone: 'Europe/Berlin' }, NOON],
  ['31 Jan 2025 13:00', { zone: 'Europe/Berlin' }, NOON],
  ['2025-01-31T12:00:00Z', { zone: 'Europe/Berlin' }, NOON],
  ['2025-01-31T07:00[America/New_York]', { zone: 'Europe/Berlin' }, NOON],
  ['03/04/2025', { dateOrder: 'dmy' }, Date.UTC(2025, 3, 3)],
  ['03/04/25', { dateOrder: 'mdy' }, Date.UTC(2025, 2, 4)],
  ['04/04/2025', {}, Date.UTC(2025, 3, 4)],
])('%s with %j is %d', (value, options, expected) => {
  expect(toEpochMs(value, options)).toBe(expected);
});

test.each<[unknown, RegExp, TimestampOptions?]>([
  [undefined, /missing/],
  [' ', /missing/],
  [Number.NaN, /NaN is not a time/],
  [Number.POSITIVE_INFINITY, /Infinity is not a time/],
  [new Date(Number.NaN), /Invalid Date/],
  [true, /true is not a time/],
  [1.7e18, /set unit/],
  ['45123.5', /'45123.5' is ambiguous.*set unit/],
  ['20250131', /ambiguous/],
  ['03/04/2025', /'03\/04\/2025' is ambiguous.*dateOrder/],
  ['25/04/03', /dateOrder/],
  ['31/01/2025', /does not exist.*'mdy'/, { dateOrder: 'mdy' }],
  ['2025-02-29T00:00:00Z', /'2025-02-29T00:00:00Z'.*does not exist/],
  ['2025-01-31 25:00:00', /does not exist/],
  ['31 Foo 2025', /does not exist/],
  ['2025-01-31 12:00 IST', /zone IST.*zone option/],
  ['2025-01-31T12:00[Europe/Atlantis]', /Atlantis.*not a time zone/],
  ['yesterday', /'yesterday' is not a date/],
])('%s is refused', (value, message, options) => {
  expect(() => toEpochMs(value, options)).toThrow(message);
});

test('agrees with Date on the text that Date writes', () => {
  const dates = fc.date({ min: new Date('1000-01-01'), max: new Date('9999-12-31'), noInvalidDate: true });
  const property = fc.property(dates, (date) => {
    expect(toEpochMs(date.toISOString())).toBe(date.getTime());
    expect(toEpochMs(date.toUTCString())).toBe(date.getTime() - date.getUTCMilliseconds());
  });
  fc.assert(property, { numRuns: 2000 });
});

test.each([{ zone: 'Mars' }, { unit: 'seconds' }, { dateOrder: 'dym' }])('%j is a setup error', (options) => {
  expect(() => checkTimestampOptions(options as TimestampOptions, 'eventTime')).toThrow(
    expect.objectContaining({ name: 'SetupError', message: expect.stringContaining(Object.values(options)[0]) }),
  );
});
