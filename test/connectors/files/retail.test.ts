import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import {
  combine,
  count,
  type FileSourceOptions,
  fileSink,
  fileSource,
  type Job,
  job,
  session,
  start,
  sum,
} from 'keyloom';
import Papa from 'papaparse';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { dataFile, testData } from '../../support/data.js';
import { startRedis, type TestRedis } from '../../support/redis.js';
import { scratch } from '../../support/scratch.js';
import { contextWith, parsedLines, saved, visibleTexts } from './drive.js';

type Table = string[][];
type Options = Pick<FileSourceOptions, 'zone' | 'dateOrder' | 'decimal'>;

const [DESCRIPTION, DATE, PRICE, CUSTOMER] = [2, 4, 5, 6];
const columns = { CustomerID: 'number?', Quantity: 'number', UnitPrice: 'number', InvoiceDate: 'date' } as const;

const csv = (table: Table, delimiter = ','): string => `${Papa.unparse(table, { delimiter, newline: '\n' })}\n`;
const changed = ([header, ...rows]: Table, indexes: number[], change: (cell: string) => string): Table => [
  header!,
  ...rows.map((row) => row.map((cell, index) => (indexes.includes(index) ? change(cell) : cell))),
];
const dated = (table: Table, write: (date: Date) => string): string =>
  csv(changed(table, [DATE], (cell) => write(new Date(`${cell}Z`))));
const hourLater = (date: Date): string => new Date(date.getTime() + 3_600_000).toISOString().slice(0, 19);

const FORMS: Record<string, [(table: Table, text: string) => string | Buffer, Options?]> = {
  clean: [(_, text) => text],
  gzip: [(_, text) => gzipSync(text)],
  bom: [(_, text) => `\ufeff${text}`],
  utf16: [(_, text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  'windows-1252': [(table) => Buffer.from(csv(changed(table, [DESCRIPTION], (cell) => `café ${cell} \x80`)), 'latin1')],
  crlf: [(_, text) => text.replaceAll('\n', '\r\n')],
  cr: [(_, text) => text.replaceAll('\n', '\r')],
  'no-final-newline': [(_, text) => text.trimEnd()],
  'blank-rows': [(_, text) => text.replaceAll('\n', '\n\n,,,,,,,\n')],
  semicolons: [(table) => csv(table, ';')],
  tabs: [(table) => csv(table, '\t')],
  'sep-line': [(table) => `sep=;\n${csv(table, ';')}`],
  title: [(_, text) => `Online retail, one day\n\n${text}`],
  'quoted-newlines': [(table) => csv(changed(table, [DESCRIPTION], (cell) => cell.replace(' ', '\r\n')))],
  'header-spelling': [([header, ...rows]) => `${header!.map((name) => ` ${name.toUpperCase()} `)}\n${csv(rows)}`],
  'decimal-commas': [
    (table) =>
      csv(
        changed(table, [PRICE, CUSTOMER], (cell) => cell.replace('.', ',')),
        ';',
      ),
  ],
  'iso-dates': [(table) => dated(table, (date) => `${hourLater(date)}+01:00`)],
  'rfc-2822-dates': [(table) => dated(table, (date) => date.toUTCString())],
  'access-log-dates': [
    (table) =>
      dated(table, (date) => date.toUTCString().replace(/.{5}(..) (...) (....) (.*) GMT/, '$1/$2/$3:$4 +0000')),
  ],
  'local-dates': [(table) => dated(table, hourLater), { zone: 'Europe/Berlin' }],
  'day-first-dates': [
    (table) => csv(changed(table, [DATE], (cell) => cell.replace(/(....)-(..)-(..)/, '$3/$2/$1'))),
    { dateOrder: 'dmy' },
  ],
};

interface Visit {
  key: string;
  start: number;
  value: { rows: number; quantity: number; pence: number };
}

describe.skipIf(!testData)('a day of real retail sales', () => {
  const folder = scratch();
  let redis: TestRedis;
  const output = <T>(name: string): T[] => parsedLines<T>(visibleTexts(join(folder, name)));
  const visitsIn = (form: string): Visit[] =>
    output<Visit>(form).sort((a, b) => a.key.localeCompare(b.key) || a.start - b.start);

  async function run(app: Job, name: string) {
    const worker = await start(app, { redis: redis.url, checkpoints: join(folder, name), log: contextWith().log });
    return worker.finished.finally(() => worker.stop());
  }

  // One job reads all the forms side by side, since most of a small job's time goes into starting it.
  beforeAll(async () => {
    redis = await startRedis();
    const text = readFileSync(dataFile('retail.csv'), 'utf8');
    const table = Papa.parse<string[]>(text, { skipEmptyLines: true }).data;
    const app = job('retail');
    for (const [form, [write, options]] of Object.entries(FORMS)) {
      const file = fileSource(saved(folder, `${form}.csv`, write(table, text)), { columns, ...options });
      const sales = app.source(form, file, { eventTime: { of: (sale) => sale.InvoiceDate, outOfOrder: '1h' } });
      sales
        .filter((sale) => sale.CustomerID === null)
        .sink(`${form}-anonymous`, fileSink(join(folder, `${form}-anonymous`)));
      sales
        .filter((sale) => sale.CustomerID !== null)
        .keyBy((sale) => sale.CustomerID!)
        .window(session('30m'))
        .aggregate(
          `${form}-visits`,
          combine({
            rows: count(),
            quantity: sum((sale) => sale.Quantity),
            pence: sum((sale) => Math.round(sale.UnitPrice * 100)),
          }),
        )
        .sink(`${form}-out`, fileSink(join(folder, form)));
    }
    expect(await run(app, 'all-checkpoints')).toMatchObject({ deadLetters: 0, lateRecords: 0 });
  });
  afterAll(() => redis.stop());

  test.each(Object.keys(FORMS))('gives the known figures in the form %s', (form) => {
    const visits = visitsIn(form);
    const total = (field: 'rows' | 'quantity'): number => visits.reduce((all, { value }) => all + value[field], 0);
    expect({
      anonymous: output(`${form}-anonymous`).length,
      rows: total('rows'),
      customers: new Set(visits.map(({ key }) => key)).size,
      quantity: total('quantity'),
      sessions: visits.length,
      largest: Math.max(...visits.map(({ value }) => value.rows)),
    }).toEqual({ anonymous: 1933, rows: 5331 - 1933, customers: 114, quantity: 38_305, sessions: 118, largest: 530 });
    expect(visits).toEqual(visitsIn('clean'));
  });

  test('makes a dead letter of each row without a customer, if the column may not be empty', async () => {
    const app = job('strict');
    app
      .source('sales', fileSource(dataFile('retail.csv'), { columns: { CustomerID: 'number' } }))
      .sink('out', fileSink(join(folder, 'strict')));
    expect(await run(app, 'strict-checkpoints')).toMatchObject({ deadLetters: 1933 });
    expect(output('strict')).toHaveLength(5331 - 1933);
  });
});
