import { expect, test } from 'vitest';
import { checkZone, toInstant, toWallClock } from '../../../src/base/time/zone.js';

const ms = (text: string): number => Date.parse(`${text}Z`);

test.each([
  ['Europe/Berlin', '2025-03-30T00:59:59.999', '2025-03-30T01:59:59.999'],
  ['Europe/Berlin', '2025-03-30T01:00', '2025-03-30T03:00'],
  ['Europe/Berlin', '2025-10-26T02:00', '2025-10-26T03:00'],
  ['Asia/Kathmandu', '2025-01-01T00:00', '2025-01-01T05:45'],
  ['America/New_York', '1880-01-01T12:00', '1880-01-01T07:03:58'],
  ['-03:30', '2025-01-01T00:00', '2024-12-31T20:30'],
])('in %s, %s UTC is %s', (zone, instant, wallClock) => {
  expect(toWallClock(ms(instant), zone)).toBe(ms(wallClock));
  expect(toInstant(ms(wallClock), zone)).toBe(ms(instant));
});

test.each([
  ['a skipped time moves on', 'Europe/Berlin', '2025-03-30T02:30', '2025-03-30T01:30'],
  ['a repeated time is the first', 'Europe/Berlin', '2025-10-26T02:30', '2025-10-26T00:30'],
  ['a skipped midnight moves on', 'America/Sao_Paulo', '2018-11-04T00:00', '2018-11-04T03:00'],
  ['a skipped day moves on', 'Pacific/Apia', '2011-12-30T12:00', '2011-12-30T22:00'],
])('%s', (_, zone, wallClock, instant) => {
  expect(toInstant(ms(wallClock), zone)).toBe(ms(instant));
});

test.each(['America/New_York', 'Australia/Lord_Howe', 'Africa/Casablanca'])('%s agrees with Intl all year', (zone) => {
  const format = new Intl.DateTimeFormat('sv-SE', { timeZone: zone, dateStyle: 'short', timeStyle: 'medium' });
  const wrong: number[] = [];
  for (let instant = ms('2024-01-01T00:00'); instant < ms('2025-01-01T00:00'); instant += 3_600_000) {
    if (toWallClock(instant, zone) !== ms(format.format(instant).replace(' ', 'T'))) wrong.push(instant);
  }
  expect(wrong).toEqual([]);
});

test.each(['Mars/Olympus', '', '+25:00', undefined])('%j is not a zone', (zone) => {
  expect(() => checkZone(zone as string, 'The zone')).toThrow(/^The zone is .* not a time zone/);
});
