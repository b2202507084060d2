import { randomBytes } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { fileSource } from '../../../src/connectors/files/file-source.js';
import { scratch } from '../../support/scratch.js';
import { range, readAll, saved } from './drive.js';

const CHUNK = 64 * 1024;
const member = (lines: string[]): Buffer => gzipSync(`${lines.join('\n')}\n`);
const read = (parts: Buffer[], reopen = false) =>
  readAll(fileSource(saved(scratch(), 'in.txt.gz', Buffer.concat(parts))), { reopen });

test('zeros between and after gzip members are passed over, wherever a chunk ends', async () => {
  const long = range(0, 5000).map(() => randomBytes(20).toString('hex'));
  for (const first of [['a'], long]) {
    const toChunkEnd = CHUNK - (member(first).length % CHUNK);
    for (const zeros of [0, 1, 512, toChunkEnd - 1, toChunkEnd, toChunkEnd + 1, 3 * CHUNK]) {
      const padding = Buffer.alloc(zeros);
      const { records } = await read(
        [member(first), padding, member(['b']), padding, member(['c']), padding],
        zeros === 512,
      );
      expect(records, `${zeros} zeros`).toEqual([...first, 'b', 'c']);
    }
  }
});

test('a member that ends with its chunk may be followed by zeros or by the next', async () => {
  const stored = (length: number): Buffer => gzipSync(`${'a'.repeat(length)}\n`, { level: 0 });
  const first = range(CHUNK - 64, CHUNK)
    .map(stored)
    .find(({ length }) => length === CHUNK)!;
  for (const zeros of [0, 7])
    expect((await read([first, Buffer.alloc(zeros), member(['b'])])).records.slice(1)).toEqual(['b']);
});

test('anything else after the zeros stops the job', async () => {
  const start = [member(['a']), Buffer.alloc(8)];
  await expect(read([...start, Buffer.from('plain text\n')])).rejects.toThrow(/gzip file that is damaged/);
  await expect(read([...start, member(['b']).subarray(0, 15)])).rejects.toThrow(/gzip file that is cut short/);
});
