import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { firstFiring, nextFiring } from '../../src/timers/cron.js';
import { seeded } from '../support/seeded.js';

const MINUTE = 60_000;
const DAY = 86_400_000;

function firings(pattern: string, zone: string, after: string, count: number): string[] {
  let at = Date.parse(after);
  return Array.from({ length: count }, () => {
    at = nextFiring(pattern, zone, at)!;
    return new Date(at).toISOString().replace(/(:00)?\.000Z/, 'Z');
  });
}

test.for([
  ['a skipped time', '30 2 * * *', 'Europe/Berlin', '2025-03-29T12:00Z', '2025-03-30T01:00Z 2025-03-31T00:30Z'],
  ['two skipped times', '10,50 2 * * *', 'Europe/Berlin', '2025-03-29T12:00Z', '2025-03-30T01:00Z 2025-03-31T00:10Z'],
  ['an hourly one, in a gap', '30 * * * *', 'Europe/Berlin', '2025-03-30T00:30Z', '2025-03-30T01:30Z'],
  ['a repeated time', '30 2 * * *', 'Europe/Berlin', '2025-10-25T12:00Z', '2025-10-26T00:30Z 2025-10-27T01:30Z'],
  ['one set in the repeated hour', '30 2 * * *', 'Europe/Berlin', '2025-10-26T01:10Z', '2025-10-27T01:30Z'],
  ['an hourly one, twice', '@hourly', 'Europe/Berlin', '2025-10-25T23:30Z', '2025-10-26T00:00Z 2025-10-26T01:00Z'],
  ['a step', '*/30 2 * * *', 'Europe/Berlin', '2025-10-26T00:10Z', '2025-10-26T00:30Z 2025-10-26T01:00Z'],
  ['half an hour skipped', '15 2 * * *', 'Australia/Lord_Howe', '2025-10-04T00:00Z', '2025-10-04T15:30Z'],
  ['a skipped midnight', '@daily', 'America/Santiago', '2025-09-06T12:00Z', '2025-09-07T04:00Z 2025-09-08T03:00Z'],
  ['a repeated midnight', '@daily', 'America/Havana', '2025-11-01T12:00Z', '2025-11-02T04:00Z 2025-11-03T05:00Z'],
  ['a skipped day', '0 9 * * *', 'Pacific/Apia', '2011-12-29T20:00Z', '2011-12-30T10:00Z 2011-12-30T19:00Z'],
  ['a skipped time, far ahead', '30 2 30 3 *', 'Europe/Berlin', '2024-07-01T00:00Z', '2025-03-30T01:00Z'],
  ['a leap day', '0 0 29 2 *', '+05:30', '2096-03-01T00:00Z', '2104-02-28T18:30Z'],
  ['seconds', '*/20 * * * * *', 'UTC', '2025-01-01T00:00:20.001Z', '2025-01-01T00:00:40Z 2025-01-01T00:01Z'],
  ['the last day', '0 0 L * *', 'UTC', '2024-02-01T00:00Z', '2024-02-29T00:00Z 2024-03-31T00:00Z'],
  ['a second Monday', '0 0 * JAN MON#2', 'UTC', '2025-01-01T00:00Z', '2025-01-13T00:00Z 2026-01-12T00:00Z'],
  ['a date or a weekday', '0 0 1 * FRI', 'UTC', '2025-01-30T00:00Z', '2025-01-31T00:00Z 2025-02-01T00:00Z'],
] as const)('%s: %s in %s', ([, pattern, zone, after, expected]) => {
  expect(firings(pattern, zone, after, expected.split(' ').length).join(' ')).toBe(expected);
});

describe('against a walk through every minute', () => {
  /** A field as it is written, and the values that it matches. */
  type Field = [text: string, matches: (value: number) => boolean];
  const any = fc.constant<Field>(['*', () => true]);
  const listOf = (value: fc.Arbitrary<number>) =>
    fc.uniqueArray(value, { minLength: 1, maxLength: 3 }).map((all): Field => [all.join(), (n) => all.includes(n)]);
  const stepOf = (...steps: number[]) => fc.constantFrom(...steps).map((by): Field => [`*/${by}`, (n) => n % by === 0]);
  const rangeTo = (max: number) => fc.nat(max).map((end): Field => [`0-${end}`, (n) => n <= end]);
  const patterns = fc.tuple(
    fc.oneof(listOf(fc.nat(59)), listOf(fc.constantFrom(0, 30, 45)), stepOf(7, 15, 30), rangeTo(3)),
    fc.oneof(any, listOf(fc.constantFrom(23, 0, 1, 2, 3)), listOf(fc.nat(23)), stepOf(2, 12), rangeTo(6)),
    fc.oneof(any, listOf(fc.nat(6))),
  );

  /** What the zone's clocks show in each minute of the four days before and after a date, by `Intl` alone. */
  function minutesAround(date: string, timeZone: string): { at: number; wall: number }[] {
    const format = new Intl.DateTimeFormat('sv-SE', { timeZone, dateStyle: 'short', timeStyle: 'short' });
    const minutes = [];
    for (let at = Date.parse(date) - 4 * DAY; at < Date.parse(date) + 4 * DAY; at += 15 * MINUTE) {
      const wall = Date.parse(`${format.format(at).replace(' ', 'T')}Z`);
      for (let later = 0; later < 15 * MINUTE; later += MINUTE) minutes.push({ at: at + later, wall: wall + later });
    }
    return minutes;
  }

  test.for([
    ['Europe/Berlin', '2025-03-30'],
    ['Europe/Berlin', '2025-10-26'],
    ['America/New_York', '2025-11-02'],
    ['Australia/Lord_Howe', '2025-04-06'],
    ['Australia/Lord_Howe', '2025-10-05'],
    ['America/Santiago', '2025-04-06'],
    ['America/Santiago', '2025-09-07'],
    ['America/Havana', '2025-11-02'],
    ['Antarctica/Troll', '2025-10-26'],
    ['Pacific/Chatham', '2025-09-28'],
    ['Pacific/Apia', '2011-12-30'],
    ['Pacific/Kwajalein', '1969-09-30'],
  ] as const)('%s around %s', ([zone, date]) => {
    const minutes = minutesAround(date, zone);
    expect(new Set(minutes.map(({ at, wall }) => wall - at)).size).toBe(2);
    const moments = fc.array(fc.nat(8 * DAY), { minLength: 10 });
    const property = fc.property(patterns, moments, ([minute, hour, weekday], moments) => {
      const matches = (wall: number): boolean =>
        minute[1](new Date(wall).getUTCMinutes()) &&
        hour[1](new Date(wall).getUTCHours()) &&
        weekday[1](new Date(wall).getUTCDay());
      const isHourly = hour[0] === '*';
      const isPeriodic = isHourly || !/^[\d,]+$/.test(minute[0]);
      const expected: number[] = [];
      let latest = minutes[0]!.wall - MINUTE;
      for (const { at, wall } of minutes) {
        let fires = matches(wall) && (wall > latest || isPeriodic);
        for (let skipped = latest + MINUTE; skipped < wall && !isHourly; skipped += MINUTE) fires ||= matches(skipped);
        if (fires) expected.push(at);
        latest = Math.max(latest, wall);
      }

      const pattern = `${minute[0]} ${hour[0]} * * ${weekday[0]}`;
      const start = minutes[0]!.at - 1;
      expect([start, ...expected].slice(0, -1).map((at) => nextFiring(pattern, zone, at))).toEqual(expected);
      const change = minutes.find(({ at, wall }) => wall - at !== minutes[0]!.wall - minutes[0]!.at)!.at;
      for (const now of [change + 20 * MINUTE, change, change - 1, ...moments.map((ms) => start + ms)]) {
        const firing = firstFiring(pattern, zone, now);
        const inView = firing <= minutes.at(-1)!.at ? firing : undefined;
        expect(inView, `${pattern} after ${now}`).toBe(expected.find((at) => at > now));
      }
    });
    fc.assert(property, seeded(40));
  });
});

describe('a stored schedule that this process cannot read', () => {
  test('goes on in UTC if its zone is unknown', () => {
    expect(firings('0 3 * * *', 'Mars/Olympus', '2025-01-01T12:00Z', 1)).toEqual(['2025-01-02T03:00Z']);
  });

  test.for(['0 3 * *', '0 0 30 2 *', null])('is kept, far ahead, if its pattern is %j', (pattern) => {
    expect(firings(pattern as string, 'UTC', '2025-01-01T12:00Z', 1)).toEqual(['9999-12-31T00:00Z']);
  });
});
