import { describe, expect, test } from 'vitest';
import { fileSource } from '../../../src/connectors/files/file-source.js';
import type { FileSourceOptions } from '../../../src/connectors/files/source-options.js';
import { scratch } from '../../support/scratch.js';
import { readAll, saved } from './drive.js';

const read = (content: string, options?: FileSourceOptions, name = 'a.csv') =>
  readAll(fileSource<Record<string, unknown>>(saved(scratch(), name, content), options as object), { reopen: true });

/** Reads the cells as one declared column. */
async function column(type: 'number' | 'date', cells: string[], options?: FileSourceOptions) {
  const outcome = await read(`k,v\n${cells.map((cell) => `a,"${cell}"\n`).join('')}`, {
    columns: { v: type },
    ...options,
  });
  return { ...outcome, values: outcome.records.map(({ v }) => v) };
}

/** More rows than a batch holds, so that what follows them is read from a stored position. */
const many = <T>(row: T): T[] => Array.from({ length: 4100 }, () => row);

describe('amounts', () => {
  test.each(
    Object.entries({
      '$103.00': 103,
      '£1,183.23': 1183.23,
      '(20.50)': -20.5,
      '($1,020.50)': -1020.5,
      ' $ (20.50)': -20.5,
      '-$5': -5,
      '$-5': -5,
      '20.50-': -20.5,
      '−1.234,50\u00a0€': -1234.5,
      'R$ 1.234,50': 1234.5,
      "CHF 1'234.50": 1234.5,
      'Fr. 12.–': 12,
      '12,50 zł': 12.5,
      '$5.25 USD': 5.25,
      '$1,234': 1234,
      '￥1,234': 1234,
      ' $ -   ': 0,
    }),
  )('%s is %d', async (text, value) => {
    expect(await column('number', [text])).toMatchObject({ values: [value], warnings: [] });
  });

  test.each(['(5', '(-5)', '--5', '5-5', '$5€', '5 KGS!', '12 PCS', '$', '$5k', '12%', '5.00 DR'])(
    '%s is a dead letter',
    async (text) => {
      expect((await column('number', [text])).rejected).toMatchObject([
        { message: expect.stringMatching(/not a number/) },
      ]);
    },
  );

  test.each(['$1.234', '€1,234', '1.234 €', '(1,234)'])('%s asks for the decimal mark', async (text) => {
    await expect(column('number', [text])).rejects.toThrow(/ambiguous: set decimal/);
  });

  test('a column that shows its decimal mark settles 1,234 and 1.234', async () => {
    expect((await column('number', ['1.500', '1.234,5'])).values).toEqual([1500, 1234.5]);
    expect((await read('k;v\na;1.500\nb;2,5\n', { columns: { v: 'number' } })).records[0]!.v).toBe(1500);
    expect((await column('number', ['1,234', '12.5'])).values).toEqual([1234, 12.5]);
  });

  test('a column that mixes currencies warns once, also after a restart', async () => {
    const { values, warnings } = await column('number', [...many('$103.00'), '£1,183.23', '€2']);
    expect(values.slice(-3)).toEqual([103, 1183.23, 2]);
    expect(warnings).toEqual([expect.stringMatching(/line 4102: The column 'v' mixes currencies, \$ and GBP/)]);
    expect((await column('number', ['€1', '2 EUR', '3'])).warnings).toEqual([]);
  });
});

describe('dates', () => {
  test('take their order from the first rows, and keep it after a restart', async () => {
    const { values, warnings } = await column('date', [...many('31/01/2025'), '01/02/2025', '02/28/2025']);
    expect(values.slice(-2)).toEqual([new Date('2025-02-01'), new Date('2025-02-28')]);
    expect(warnings).toEqual([expect.stringMatching(/'02\/28\/2025', though its first rows have the order 'dmy'/)]);
  });

  test('in both orders settle nothing', async () => {
    await expect(column('date', ['31/01/2025', '01/31/2025', '01/02/2025'])).rejects.toThrow(/set dateOrder/);
  });

  test('in another unit than the declared one warn', async () => {
    const { warnings } = await column('date', ['1738324801000'], { unit: 's' });
    expect(warnings).toEqual([expect.stringMatching(/look like milliseconds.*set unit to 'ms'/)]);
    expect((await column('date', ['1738324801', '1970-01-20'], { unit: 's' })).warnings).toEqual([]);
  });
});

describe('short rows', () => {
  const columns = { n: 'number' } as const;

  test('are records if they lack only columns that nobody declared', async () => {
    expect(await read('"k","n","ref","code",\n"a","15.31",""\n"b","9.40",""', { columns })).toMatchObject({
      records: [
        { k: 'a', n: 15.31, ref: '', code: '' },
        { k: 'b', n: 9.4, ref: '', code: '' },
      ],
      rejected: [],
      warnings: [],
    });
  });

  test('warn among whole ones, and are dead letters without a declared column or at a cut end', async () => {
    const { records, rejected, warnings } = await read(`j,k,n,x\n${'a,b,1,y\n'.repeat(4)}a,b,2\na,b\na,b,3`, {
      columns,
    });
    expect(records.map(({ n }) => n)).toEqual([1, 1, 1, 1, 2]);
    expect(rejected.map(({ raw }) => raw)).toEqual(['a,b', 'a,b,3']);
    expect(warnings).toEqual([expect.stringMatching(/line 6: The row has 3 fields, but the header has 4/)]);
  });

  test.each([
    ['k,n,x\na,1,y\nb,2,y\nTotal,3\n', /line 4: The row 'Total,3' looks like totals/],
    ['k,j,n\na,b,1\n,Grand Total:,$1\n', /line 3: .* looks like totals/],
    ['k,n\n,kg\na,1\nb,2\n', /Line 2 .* looks like a row of units/],
  ])('%j warns', async (content, warning) => {
    expect((await read(content, { columns })).warnings).toContainEqual(expect.stringMatching(warning));
    expect((await read(content)).warnings).toContainEqual(expect.stringMatching(warning));
  });
});

describe('a stray quote', () => {
  const tsv = 'id\ttitle\tqty\n1\t"Best ever\t2\n2\tcable\t3\n3\tscreen 27"\t1\n4\t"Hi" I said\t1\n5\t"a\nb"\t1\n';

  test('in TSV is a character, while a quoted line break still is one field', async () => {
    const { records, rejected, warnings } = await read(tsv, {}, 'a.tsv');
    expect(records.map(({ title }) => title)).toEqual(['"Best ever', 'cable', 'screen 27"', '"Hi" I said', 'a\nb']);
    expect(rejected).toEqual([]);
    expect(warnings).toEqual([expect.stringMatching(/line 2: A quote .* ordinary character/)]);
  });

  test('in CSV warns if it swallows rows', async () => {
    const { records, warnings } = await read('a,b,c\n1,"x,2\n3,y,4\n5,z",6\n');
    expect(records).toHaveLength(1);
    expect(warnings).toEqual([expect.stringMatching(/line 2: A quoted field runs over lines that look like rows/)]);
  });

  test('is not looked for with quotes: true', async () => {
    const { records, warnings } = await read(tsv, { quotes: true }, 'a.tsv');
    expect([records[0]!.title, warnings]).toEqual(['Best ever\t2\n2\tcable\t3\n3\tscreen 27', []]);
  });
});

describe('W3C logs', () => {
  const columns = { 'sc-bytes': 'number?' } as const;

  test.each([
    ['CloudFront', '#Version: 1.0\n#Fields: date sc-bytes c-ip\n2025-01-31\t182\t::1\n'],
    [
      'IIS',
      '\ufeff#Software: IIS\r\n#Date: 2025-01-31 12:00:00\r\n#Fields: date sc-bytes c-ip \r\n2025-01-31 182 ::1\r\n',
    ],
    ['Exchange', '#Fields: date,sc-bytes,c-ip\n2025-01-31,182,::1\n'],
    ['Zeek', '#separator \\x09\n#fields\tdate\tsc-bytes\tc-ip\n#types\ta\tb\tc\n2025-01-31\t182\t::1\n#close\tx\n'],
  ])('of %s are read with their fields', async (_, content) => {
    expect(await read(content, { columns }, 'a.log')).toMatchObject({
      records: [{ date: '2025-01-31', 'sc-bytes': 182, 'c-ip': '::1' }],
      rejected: [],
      warnings: [],
    });
  });

  test('may change their fields, which a position remembers', async () => {
    const content = `#Fields: a sc-bytes\nx -\n#Fields: sc-bytes b c\n${many('1 y z\n').join('')}`;
    const { records, rejected } = await read(content, { columns }, 'a.log');
    expect([records.length, records[0], records.at(-1), rejected]).toEqual([
      4101,
      { a: 'x', 'sc-bytes': null },
      { 'sc-bytes': 1, b: 'y', c: 'z' },
      [],
    ]);
  });

  test('may have no entries, and stop the job when they lose a declared field', async () => {
    expect(await read('#Version: 1.0\n#Fields: a sc-bytes\n', { columns })).toMatchObject({
      records: [],
      rejected: [],
    });
    await expect(read('#Fields: a sc-bytes\nx 1\n#Fields: a b\nx 1\n', { columns })).rejects.toThrow(
      /no column 'sc-bytes'/,
    );
  });
});
