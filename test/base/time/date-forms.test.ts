import { describe, expect, test } from 'vitest';
import { type TimestampOptions, toEpochMs } from '../../../src/base/time/timestamp.js';

const iso = (text: string, options?: TimestampOptions): string => new Date(toEpochMs(text, options)).toISOString();

describe('zones', () => {
  test.each<[string, string | undefined, string]>([
    ['2024-07-02 18:12:08.585 CST', 'Asia/Shanghai', '2024-07-02T10:12:08.585Z'],
    ['2024-10-27 02:30:00.000 CEST', 'Europe/Berlin', '2024-10-27T00:30Z'],
    ['2024-10-27 02:30:00.000 CET', 'Europe/Berlin', '2024-10-27T01:30Z'],
    ['2024-10-27 02:30:00 CEST', undefined, '2024-10-27T00:30Z'],
    ['2025-01-31 12:00:00 (PST)', undefined, '2025-01-31T20:00Z'],
    ['2025-01-31 12:00:00 [PST]', 'Europe/Berlin', '2025-01-31T20:00Z'],
    ['2025-01-31 12:00:00 PST', 'Asia/Manila', '2025-01-31T04:00Z'],
    ['2025-01-31 12:00:00 (UTC+05:30)', undefined, '2025-01-31T06:30Z'],
    ['2025-01-31 12:00:00 (Asia/Tokyo)', undefined, '2025-01-31T03:00Z'],
    ['2025-07-31 12:00:00 America/Argentina/Buenos_Aires', undefined, '2025-07-31T15:00Z'],
    ['2025-07-31 12:00 IST', 'Asia/Kolkata', '2025-07-31T06:30Z'],
    ['2025-07-31 12:00 IST', 'Europe/Dublin', '2025-07-31T11:00Z'],
    ['2025-01-31 12:00 IST', 'Asia/Jerusalem', '2025-01-31T10:00Z'],
    ['2024-10-27 01:30 BST', 'Europe/London', '2024-10-27T00:30Z'],
    ['2024-11-03 01:30 CST', 'America/Chicago', '2024-11-03T07:30Z'],
    ['2025-01-31 12:00 CST', 'America/New_York', '2025-01-31T18:00Z'],
    ['2025-07-31 12:00 CDT', 'America/Havana', '2025-07-31T16:00Z'],
    ['2012-07-31 12:00 MSK', undefined, '2012-07-31T08:00Z'],
    ['2025-01-31 12:00:00 +0800 CST', undefined, '2025-01-31T04:00Z'],
    ['2025-01-31 12:00:00 +0545 +0545', undefined, '2025-01-31T06:15Z'],
    ['2025-01-31 12:00:00 +0500 UZT', undefined, '2025-01-31T07:00Z'],
    ['2024-10-27T02:30+01:00[Europe/Berlin]', undefined, '2024-10-27T01:30Z'],
    ['2025-07-31T12:00+02:00[CET]', undefined, '2025-07-31T10:00Z'],
    ['2025-07-31T12:00Z[Europe/Berlin]', undefined, '2025-07-31T12:00Z'],
    ['1880-01-01 12:00:00+05:53:28', undefined, '1880-01-01T06:06:32Z'],
    ['2025-01-31+01:00', undefined, '2025-01-30T23:00Z'],
  ])('%s in %s is %s', (text, zone, expected) => {
    expect(iso(text, { zone })).toBe(new Date(expected).toISOString());
  });

  test.each<[string, RegExp]>([
    ['2025-01-31 12:00:00 (Pacific)', /'PACIFIC' after its time.*zone option/],
    ['2025-01-31 12:00:00 CST (China Standard Time)', /not a known zone/],
    ['2025-01-31 12:00:00 UTC (PST)', /two zones that disagree/],
    ['2025-01-31 12:00:00 +0100 PST', /two zones that disagree/],
    ['2025-01-31T12:00:00+05:00[Europe/Berlin]', /two zones that disagree/],
    ['2025-01-31 12:00:00 +0100 later', /'LATER'/],
    ['0044-03-15 12:00:00+00 BC', /'BC'/],
    ['2025-07-31 12:00 [BST]', /BST, which has several meanings/],
    ['Mon, 31 Jan 2025 12:00:00 GMT', /wrong day of the week: 2025-01-31 is a Friday/],
    ['Monster 31 Jan 2025', /not a date/],
  ])('no part of %s is ignored', (text, message) => {
    expect(() => toEpochMs(text)).toThrow(message);
  });
});

describe('what tools print', () => {
  test.each(
    Object.entries({
      'SQL Server': 'Jan 31 2025  1:04:05:006PM',
      Oracle: '31-JAN-25 01.04.05.006000 PM +00:00',
      Db2: '2025-01-31-13.04.05.006000',
      SAS: '31JAN2025:13:04:05.006',
      Kibana: 'Jan 31, 2025 @ 13:04:05.006',
      Go: '2025-01-31 14:04:05.006 +0100 CET m=+0.000012',
      Boost: '2025-Jan-31 13:04:05.006',
      RocksDB: '2025/01/31-13:04:05.006000',
      FIX: '20250131-13:04:05.006',
      LDAP: '20250131130405.006Z',
      HL7: '20250131130405.006',
      EXIF: '2025:01:31 13:04:05.006',
      'a file name': '2025-01-31_13-04-05.006',
      '.NET': '/Date(1738328645006+0100)/',
      Apache: '[Fri Jan 31 13:04:05.006000 2025]',
      Git: 'Fri Jan 31 14:04:05.006 2025 +0100',
      'date in the US': 'Fri Jan 31 08:04:05.006 AM EST 2025',
      'date in Britain': 'Fri 31 Jan 13:04:05.006 GMT 2025',
      'date in Germany': 'Fr 31. Jan 14:04:05.006 CET 2025',
      WebSphere: '[1/31/25 8:04:05:006 EST]',
      Moment: 'Friday, January 31st 2025, 1:04:05.006 pm',
      'the time first': '13:04:05.006 31/01/2025',
      'full-width digits': '２０２５/０１/３１ １３:０４:０５.００６',
    }),
  )('%s: %s', (_, text) => {
    expect(iso(text)).toBe('2025-01-31T13:04:05.006Z');
  });

  test.each<[string, TimestampOptions, string]>([
    ['14.06.24 09:30:05:001', {}, '2024-06-14T09:30:05.001Z'],
    ['14.06.24', { dateOrder: 'ymd' }, '2014-06-24'],
    ['14.06.2024 09:30:05:001', {}, '2024-06-14T09:30:05.001Z'],
    ['24/06/14 09:30:05', { dateOrder: 'ymd' }, '2024-06-14T09:30:05Z'],
    ['24-Jun-14', { dateOrder: 'ymd' }, '2024-06-14'],
    ['14.06.99', {}, '1999-06-14'],
    ['20240614', { dateOrder: 'ymd' }, '2024-06-14'],
    ['14062024', { dateOrder: 'dmy' }, '2024-06-14'],
    ['June 14, 2024 9 PM', {}, '2024-06-14T21:00Z'],
    ['1.7183574E9', { unit: 's' }, '2024-06-14T09:30Z'],
  ])('%s with %j is %s', (text, options, expected) => {
    expect(iso(text, options)).toBe(new Date(expected).toISOString());
  });

  test.each<[string, RegExp]>([
    ['05.06.24', /set dateOrder to 'dmy' for 2024-06-05, or 'mdy' for 2024-05-06/],
    ['14/06/24 09:30:05:001', /set dateOrder to 'dmy' for 2024-06-14, or 'ymd' for 2014-06-24/],
    ['Jan 31 12:00:00', /has no year/],
    ['31 Jan 12:00:00', /has no year/],
    ['2025-01-31 12:00:00:15', /not a date/],
    ['2025-01-31T12.50', /not a date/],
    ['2025-01-31-05:00', /not a date/],
    ['2025-01-311200', /not a date/],
    ['3 listopada 2025', /differs between languages/],
  ])('%s is refused', (text, message) => {
    expect(() => toEpochMs(text)).toThrow(message);
  });
});

describe('what locales print', () => {
  const locales = {
    mdy: 'en-US',
    dmy: 'en-GB en-AU en-IN de de-CH fr es es-MX it pt-BR nl da nb fi ru uk id',
    ymd: 'en-CA fr-CA sv ja zh ko',
  };
  const cases = Object.entries(locales).flatMap(([order, names]) => names.split(' ').map((name) => [name, order]));

  test.each(cases)('%s', (locale, order) => {
    const dateOrder = order as TimestampOptions['dateOrder'];
    for (const dateStyle of ['short', 'medium', 'long', 'full'] as const) {
      const format = new Intl.DateTimeFormat(locale, { dateStyle, timeStyle: 'medium', timeZone: 'UTC' });
      for (let month = 0; month < 12; month++) {
        const time = Date.UTC(2025, month, 1 + 2 * month, 2 * month, 4, 5);
        expect(toEpochMs(format.format(time), { dateOrder }), format.format(time)).toBe(time);
      }
    }
  });
});
