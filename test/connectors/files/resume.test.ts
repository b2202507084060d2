import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FileCursor, type ResumePoint } from '../../../src/connectors/files/read/file-cursor.js';
import type { StoredFile } from '../../../src/connectors/files/read/storage/stored-file.js';
import { type FileSourceOptions, readSettings } from '../../../src/connectors/files/source-options.js';
import { contextWith } from './drive.js';

function fileOf(bytes: Buffer): StoredFile {
  return {
    name: 'file',
    stamp: async () => undefined,
    bytesFrom(start) {
      const chunks = start < bytes.length ? [bytes.subarray(start)] : [];
      return { next: async () => chunks.pop(), close() {} };
    },
    async close() {},
  };
}

/** Reads a file that has grown to each of `sizes` in turn, each time from the last resume point. */
async function readInSteps(split: string, bytes: Buffer, sizes: number[], options: FileSourceOptions) {
  const readContext = { split, settings: readSettings(options), context: contextWith() };
  const found = { records: [] as unknown[], places: [] as string[], rejected: [] as string[] };
  let resumePoint: ResumePoint | undefined;
  const sortedSizes = [...sizes.map((size) => size % (bytes.length + 1)).sort((a, b) => a - b), Infinity];
  for (const size of sortedSizes) {
    const file = fileOf(bytes.subarray(0, size));
    const cursor = (await (resumePoint
      ? FileCursor.at(file, resumePoint, readContext, true)
      : FileCursor.atStart(file, readContext, true)))!;
    while (!cursor.drained) {
      const { records, rejected, placeOf } = (await cursor.read(size === Infinity)).at(undefined);
      found.records.push(...records);
      found.places.push(...records.map((_, index) => placeOf!(index)));
      found.rejected.push(...rejected!.map(({ place }) => place));
    }
    if (cursor.offset > 0) resumePoint = structuredClone(cursor.resumePoint);
  }
  return found;
}

const text = fc.string({ unit: fc.constantFrom(...'a1 ,;"\\\n\r[]{}é€😀'), maxLength: 8 });
const pairs = fc.array(fc.record({ a: text.map((value) => `x${value}`), b: text }), { minLength: 1, maxLength: 8 });
const sizes = fc.array(fc.nat(), { maxLength: 12 });
const newline = fc.constantFrom('\n', '\r\n', '\r');
const encode = fc.constantFrom<(content: string) => Buffer>(
  (content) => Buffer.from(content),
  (content) => Buffer.from(`\ufeff${content}`),
  (content) => Buffer.from(`\ufeff${content}`, 'utf16le'),
);
const quoted = (value: string): string => (/^\w+$/.test(value) ? value : `"${value.replaceAll('"', '""')}"`);

test.each<[string, (records: { a: string; b: string }[], end: string) => string]>([
  ['a.jsonl', (records, end) => records.map((record) => JSON.stringify(record)).join(end)],
  ['a.json', (records) => JSON.stringify(records)],
  ['b.json', (records, end) => JSON.stringify(records, null, 1).replaceAll('\n', end)],
  ['a.csv', (records, end) => ['a,b', ...records.map(({ a, b }) => `${quoted(a)},${quoted(b)}`)].join(end)],
])('%s gives its records and lines wherever it is cut and resumed', async (name, write) => {
  const property = fc.asyncProperty(pairs, newline, encode, sizes, async (records, end, bytesOf, cuts) => {
    const bytes = bytesOf(write(records, end));
    const whole = await readInSteps(name, bytes, [], {});
    expect([whole.records, whole.rejected]).toEqual([records, []]);
    expect(await readInSteps(name, bytes, cuts, {})).toEqual(whole);
  });
  await fc.assert(property, { numRuns: Number(process.env.KEYLOOM_TEST_RUNS ?? 200) });
});

test.each<[string, string, FileSourceOptions]>([
  ['a.jsonl', '1\n', { format: 'jsonl' }],
  ['a.json', '[\n', {}],
  ['a.csv', 'a,b\n', { delimiter: ',', headerLine: 1 }],
])('garbage in %s gives the same outcome wherever it is cut and resumed', async (name, start, options) => {
  const property = fc.asyncProperty(fc.array(text, { maxLength: 20 }), sizes, async (pieces, cuts) => {
    const bytes = Buffer.from(start + pieces.join(''));
    const limited = { ...options, maxLineBytes: 16 };
    expect(await readInSteps(name, bytes, cuts, limited)).toEqual(await readInSteps(name, bytes, [], limited));
  });
  await fc.assert(property, { numRuns: Number(process.env.KEYLOOM_TEST_RUNS ?? 200) });
});
