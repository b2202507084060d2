import { appendFileSync, mkdirSync, rmSync, symlinkSync, utimesSync } from 'node:fs';
import { join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { SetupError } from '../../../src/base/errors.js';
import { fileSource } from '../../../src/connectors/files/file-source.js';
import type { FileSourceOptions } from '../../../src/connectors/files/source-options.js';
import { reservePort } from '../../support/ports.js';
import { scratch } from '../../support/scratch.js';
import { usePrefixes } from './bucket.js';
import { contextWith, range, readAll, saved } from './drive.js';

const newPrefix = usePrefixes();
const read = (name: string, content: string | Uint8Array, options?: FileSourceOptions) =>
  readAll(fileSource(saved(scratch(), name, content), options));
const lines = (numbers: number[]): string => numbers.map((n) => `{"n":${n}}\n`).join('');
const items = (numbers: number[]) => numbers.map((n) => ({ n }));
const setupError = (message: RegExp) =>
  expect.objectContaining({ name: 'SetupError', message: expect.stringMatching(message) });

describe('paths', () => {
  const splits = (path: Parameters<typeof fileSource>[0]) => fileSource(path).splits(contextWith({ id: 'in' }));

  test('every spelling of a path gives one split name', async () => {
    const folder = scratch();
    const path = saved(folder, 'a.jsonl', '');
    const link = join(scratch(), 'link');
    symlinkSync(folder, link);
    const spellings = [path, relative('.', path), `${link}/./a.jsonl`, link, `${link}/*.jsonl`, pathToFileURL(path)];
    for (const spelling of spellings) expect(await splits(spelling)).toEqual([path]);
    expect(await splits(spellings)).toEqual([path]);
  });

  test('a folder is read at any depth, without hidden, unfinished and foreign files', async () => {
    const folder = scratch();
    mkdirSync(join(folder, 'day'));
    mkdirSync(join(folder, '.keyloom'));
    saved(folder, 'a.jsonl', lines([1]));
    saved(folder, 'day/b.CSV', 'n\n2\n');
    for (const name of ['.keyloom/c.jsonl', '_SUCCESS', 'd.jsonl.tmp', 'README.md']) saved(folder, name, lines([9]));
    const { records, warnings } = await readAll(fileSource(folder));
    expect(records).toEqual([{ n: 1 }, { n: '2' }]);
    expect(warnings).toEqual([expect.stringMatching(/skips 1 file of unknown format.*README\.md/)]);
  });

  test('a glob matches below folders whose names look like globs', async () => {
    const folder = join(scratch(), 'files (copy) [2]');
    mkdirSync(join(folder, 'x/y'), { recursive: true });
    const [top, deep] = ['a.jsonl', 'x/y/b.jsonl', 'x/c.txt'].map((name) => saved(folder, name, ''));
    expect(await splits(`${folder}/*.jsonl`)).toEqual([top]);
    expect(await splits(`${folder}/**/*.{jsonl,csv}`)).toEqual([top, deep]);
  });

  test('what cannot be read fails at the start, in one sentence', async () => {
    const folder = scratch();
    await expect(splits(`${folder}/no.csv`)).rejects.toEqual(
      new SetupError(`The source 'in' cannot read ${folder}/no.csv: there is no such file or folder.`),
    );
    await expect(splits(folder)).rejects.toEqual(setupError(/holds no files/));
    await expect(splits(`${folder}/*.csv`)).rejects.toEqual(setupError(/no file matches/));
    await expect(splits('/dev/null')).rejects.toEqual(setupError(/pipe or a device/));
    await expect(splits(`${saved(folder, 'a', '')}/b`)).rejects.toEqual(setupError(/is a file, not a folder/));
  });

  test.each<[unknown, object, RegExp]>([
    [undefined, {}, /path of fileSource is undefined/],
    ['https://ann:secret@example.invalid/a', {}, /'https:\/\/example.invalid\/a', but it must be a path/],
    ['a', { folow: true }, /no option 'folow'/],
    ['a', { format: 'xml' }, /format of fileSource is 'xml'/],
    ['a', { encoding: 'klingon' }, /encoding of fileSource/],
    ['a', { columns: { a: 'int' } }, /column 'a' of fileSource is 'int'/],
    ['a', { columns: { a: 'date' }, zone: 'Mars' }, /not a time zone/],
    ['a', { zone: 'Asia/Tokyo' }, /give zone in eventTime/],
    ['a', { delimiter: '::' }, /one ASCII character/],
    ['a', { parse: String, format: 'csv' }, /both parse/],
  ])('refuses %s with %j', (path, options, message) => {
    expect(() => fileSource(path as string, options)).toThrow(setupError(message));
  });
});

describe('lines', () => {
  test('a bad line is rejected with its text and place, and the others go on', async () => {
    const { records, places, rejected } = await read('a.jsonl', '{"n":1}\r\n\r\n{"n":\r\n  \n{"n":2}');
    expect(records).toEqual(items([1, 2]));
    expect(places).toEqual(['a.jsonl line 1', 'a.jsonl line 5']);
    expect(rejected).toEqual([
      { raw: '{"n":', place: 'a.jsonl line 3', message: expect.stringMatching(/not valid JSON/) },
    ]);
  });

  test('parse makes records, skips lines and rejects lines', async () => {
    const parse = (line: string) => {
      if (line === 'bad') throw new Error('no good');
      return line.startsWith('#') ? undefined : Number(line);
    };
    const { records, rejected } = await read('a.csv', '# note\n0\nbad\n2\n', { parse });
    expect(records).toEqual([0, 2]);
    expect(rejected).toEqual([{ raw: 'bad', place: 'a.csv line 3', message: 'no good' }]);
    await expect(read('a.log', 'x\n', { parse: async () => 1 })).rejects.toEqual(setupError(/must not be async/));
  });

  test('an empty file is reported, since a failed export leaves one', async () => {
    expect(await read('a.jsonl', '')).toMatchObject({
      records: [],
      warnings: [expect.stringMatching(/a.jsonl is empty/)],
    });
  });

  test('an unknown extension means text', async () => {
    expect((await read('a.log', ' one \ntwo\n')).records).toEqual([' one ', 'two']);
  });

  test('a line over the limit is refused with its start, wherever reading is resumed', async () => {
    const path = saved(scratch(), 'a.jsonl', `${lines([1])}"${'é'.repeat(1_000_000)}"\n${lines([2])}`);
    const { records, places, rejected, batches } = await readAll(fileSource(path, { maxLineBytes: 2000 }), {
      reopen: true,
    });
    expect(records).toEqual(items([1, 2]));
    expect(places[1]).toBe('a.jsonl line 3');
    expect(rejected).toEqual([
      { raw: `"${'é'.repeat(511)}`, place: 'a.jsonl line 2', message: expect.stringMatching(/2,000 bytes/) },
    ]);
    expect(batches).toBeGreaterThan(5);
  });

  test('a line longer than any string can be is refused', async () => {
    const member = gzipSync(Buffer.alloc(20_000_000, 'x'));
    const content = Buffer.concat([...range(0, 28).map(() => member), gzipSync(`\n${lines([1])}`)]);
    const { records, rejected } = await read('a.jsonl.gz', content);
    expect([records, rejected.length]).toEqual([items([1]), 1]);
  });
});

describe('encodings', () => {
  const text = '{"n":"Zoë paid 5 €"}\n';
  const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le');
  const western = Buffer.from(text.replace('€', '\x80'), 'latin1');

  test.each<[string, Uint8Array, FileSourceOptions?]>([
    ['a byte-order mark', Buffer.from(`\ufeff${text}`)],
    ['UTF-16', utf16],
    ['big-endian UTF-16', Buffer.from(utf16).swap16()],
    ['UTF-16 without a mark', utf16.subarray(2)],
    ['gzipped UTF-16 under a plain name', gzipSync(utf16)],
    ['Windows-1252', western],
    ['declared Windows-1252', western, { encoding: 'cp1252' }],
  ])('%s', async (_, content, options) => {
    expect(await read('a.jsonl', content, options)).toMatchObject({ records: [{ n: 'Zoë paid 5 €' }], rejected: [] });
  });

  test('another code page is not mistaken for Windows-1252', async () => {
    const cyrillic = Uint8Array.of(0xcf, 0xf0, 0xe8, 0xe2, 0xe5, 0xf2);
    expect((await read('a.txt', cyrillic)).rejected).toEqual([
      { raw: cyrillic, place: 'a.txt line 1', message: expect.stringMatching(/encoding option/) },
    ]);
    expect((await read('a.txt', cyrillic, { encoding: 'windows-1251' })).records).toEqual(['Привет']);
  });

  test('a byte that is wrong for the encoding rejects its line only', async () => {
    const content = Buffer.concat([Buffer.from('é\nZoë '), Buffer.of(0xe9), Buffer.from('\nü\n')]);
    for (const options of [{}, { encoding: 'utf-8' }]) {
      expect(await read('a.txt', content, options)).toMatchObject({
        records: ['é', 'ü'],
        rejected: [{ place: 'a.txt line 2' }],
      });
    }
  });

  test('a second byte that looks like a backslash stays part of its character', async () => {
    expect((await read('a.json', Buffer.from('["\x95\x5c",1]', 'latin1'), { encoding: 'cp932' })).records).toEqual([
      '表',
      1,
    ]);
  });

  test('a workbook and a cut gzip file are named for what they are', async () => {
    await expect(read('a.csv', 'PK\x03\x04rest')).rejects.toEqual(setupError(/Excel workbook/));
    await expect(read('a.jsonl.gz', gzipSync(lines(range(0, 999))).subarray(0, 500))).rejects.toEqual(
      setupError(/cut short/),
    );
  });
});

describe('JSON files', () => {
  test.each([
    ['a.json', '[{"n":1},{"n":2}]'],
    ['a.json', '\ufeff[\r\n  {\r\n "n": 1 },\r\n {"n":2},\r\n]\r\n'],
    ['a.json', lines([1, 2])],
    ['a.json', '{\n "n": 1\n}\n{\n "n": 2\n}\n'],
    ['a.jsonl', '[\n{"n":1},\n{"n":2}\n]'],
  ])('%s holding %j', async (name, content) => {
    expect(await read(name, content)).toMatchObject({ records: items([1, 2]), rejected: [] });
  });

  test('lines that are arrays stay whole', async () => {
    expect((await read('a.jsonl', '[{"n":1}]\n[2]\n')).records).toEqual([[{ n: 1 }], [2]]);
    expect((await read('a.jsonl', '[{"n":1}]\n', { format: 'jsonl' })).records).toEqual([[{ n: 1 }]]);
  });

  test('a bad or oversized item is rejected, and the next one is found', async () => {
    const content = `[\n{"n":NaN},\n{"n":"open},\n{"n":"${'],'.repeat(300_000)}"},\n{"n":1}\n]`;
    const { records, rejected } = await readAll(fileSource(saved(scratch(), 'a.json', content), { maxLineBytes: 99 }), {
      reopen: true,
    });
    expect(records).toEqual(items([1]));
    expect(rejected.map(({ place }) => place)).toEqual([2, 3, 4].map((line) => `a.json line ${line}`));
  });

  test('an array that is cut short says so', async () => {
    expect(await read('a.json', '[{"n":1},')).toMatchObject({
      records: items([1]),
      rejected: [{ message: expect.stringMatching(/cut short/) }],
    });
    expect(await read('a.json', '[{"n":1},{"n"')).toMatchObject({ records: items([1]), rejected: [{ raw: '{"n"' }] });
  });
});

describe('a file that changes under a saved position', () => {
  const many = range(0, 5000);

  test.each([
    ['other content', lines(range(1, 9000))],
    ['shorter content', lines(range(0, 4000))],
    ['the same start and another end', lines([...range(0, 4999), 1111, 2222])],
  ])('stops the job for %s, unless told to go on', async (_, content) => {
    const folder = scratch();
    const path = saved(folder, 'a.jsonl', lines(many));
    const { position: from } = await readAll(fileSource(path));
    saved(folder, 'a.jsonl', content);
    await expect(readAll(fileSource(path), { from })).rejects.toEqual(
      setupError(/a\.jsonl has been replaced.*onReplaced: 'reread'/),
    );
    const again = await readAll(fileSource(path, { onReplaced: 'reread' }), { from });
    expect(again.records).toHaveLength(content.split('\n').length - 1);
    expect(again.warnings).toHaveLength(1);
  });

  test('goes on if it has only grown, or was copied', async () => {
    const folder = scratch();
    const path = saved(folder, 'a.jsonl', lines(many));
    const { position: from } = await readAll(fileSource(path));
    rmSync(path);
    appendFileSync(path, lines([...many, 7]));
    expect(await readAll(fileSource(path), { from })).toMatchObject({
      records: items([7]),
      places: ['a.jsonl line 5001'],
    });
  });

  test('is reported at the next start, if it had been read to its end', async () => {
    const folder = scratch();
    const path = saved(folder, 'a.jsonl', lines(many));
    const { position } = await readAll(fileSource(path));
    async function check(options?: FileSourceOptions): Promise<string[]> {
      const warnings: string[] = [];
      await fileSource(path, options).checkFinished!(path, position, contextWith({}, warnings));
      return warnings;
    }
    expect(await check()).toEqual([]);
    utimesSync(path, 1, 1);
    expect(await check()).toEqual([expect.stringMatching(/has been saved again.*--fresh/)]);
    appendFileSync(path, lines([1]));
    expect(await check()).toEqual([expect.stringMatching(/has grown.*--fresh/)]);
    saved(folder, 'a.jsonl', lines([1]));
    await expect(check()).rejects.toEqual(setupError(/has been replaced.*--fresh/));
    expect(await check({ onReplaced: 'reread' })).toEqual([expect.stringMatching(/has been replaced/)]);
  });

  test('stops when it is overwritten in mid-read', async () => {
    const folder = scratch();
    const path = saved(folder, 'a.jsonl', lines(range(0, 60_000)));
    const reader = await fileSource(path).open(path, undefined, contextWith());
    await reader.read();
    saved(folder, 'a.jsonl', lines(range(5, 70_000)));
    const drain = async (): Promise<void> => {
      while (await reader.read());
    };
    await expect(drain()).rejects.toEqual(setupError(/has been replaced/));
    await reader.close();
  });
});

describe('S3', () => {
  test('an object, a folder and a glob are read', async () => {
    const { bucket, key, url, server } = newPrefix();
    const s3 = server.options;
    const big = range(0, 80_000);
    await bucket.put(`${key}in/a b+é.jsonl`, lines(big));
    await bucket.put(`${key}in/deep/c.csv`, 'n\nc\n');
    await bucket.put(`${key}in/empty.jsonl`, '');
    await bucket.put(`${key}in/_SUCCESS`, '');
    await bucket.put(`${key}inner.jsonl`, lines([-1]));
    expect((await readAll(fileSource(`${url}/in`, { s3 }))).records).toEqual([...items(big), { n: 'c' }]);
    expect((await readAll(fileSource(`${url}/**/*.csv`, { s3 }))).places).toEqual(['c.csv line 2']);
    expect((await readAll(fileSource(`${url}/inner.jsonl`, { s3 }))).records).toEqual(items([-1]));
  });

  test('a followed prefix gains a split for each new object', async () => {
    const { bucket, key, url, server } = newPrefix();
    const source = fileSource(url, { s3: server.options, follow: true });
    expect([source.bounded, await source.splits(contextWith())]).toEqual([false, []]);
    await bucket.put(`${key}a.jsonl`, lines([1]));
    expect((await readAll(source)).records).toEqual(items([1]));
  });

  test('an object replaced in mid-read stops the job', async () => {
    const { bucket, key, url, server } = newPrefix();
    await bucket.put(`${key}a.jsonl`, lines(range(0, 60_000)));
    const reader = await fileSource(url, { s3: server.options }).open(`${url}/a.jsonl`, undefined, contextWith());
    await reader.read();
    await bucket.put(`${key}a.jsonl`, lines(range(5, 70_000)));
    const drain = async (): Promise<void> => {
      while (await reader.read());
    };
    await expect(drain()).rejects.toEqual(setupError(/has been replaced/));
    await reader.close();
  });

  test('a missing object or bucket and an unreachable store fail at the start', async () => {
    const { url, server } = newPrefix();
    const s3 = server.options;
    await expect(readAll(fileSource(`${url}/a.csv`, { s3 }))).rejects.toEqual(setupError(/no such object/));
    await expect(readAll(fileSource('s3://absent/a.csv', { s3 }))).rejects.toEqual(setupError(/bucket does not exist/));
    const closed = await reservePort();
    const endpoint = `http://127.0.0.1:${closed.port}`;
    await expect(readAll(fileSource(url, { s3: { ...s3, endpoint } }))).rejects.toEqual(setupError(/cannot be read/));
    await closed.release();
  });
});
