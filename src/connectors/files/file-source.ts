import { createReadStream } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { createGunzip } from 'node:zlib';
import { SetupError } from '../../errors.js';
import type { RejectedInput, Source } from '../source.js';

/** Reads a file of JSON Lines, or of lines that `parse` turns into records. It may be gzipped. */
export function fileSource<T>(path: string, options: { parse?: (line: string) => T | undefined } = {}): Source<T> {
  const parse = options.parse ?? (JSON.parse as (line: string) => T);
  return {
    bounded: true,
    splits: async () => [
      await realpath(path).catch(() => {
        throw new SetupError(`The file ${path} does not exist.`);
      }),
    ],
    async open(split, position) {
      const file = createReadStream(split);
      const lines = createInterface({ input: split.endsWith('.gz') ? file.pipe(createGunzip()) : file });
      const iterator = lines[Symbol.asyncIterator]();
      let line = 0;
      return {
        async read() {
          const records: T[] = [];
          const numbers: number[] = [];
          const rejected: RejectedInput[] = [];
          while (records.length + rejected.length < 2000) {
            const next = await iterator.next();
            if (next.done) break;
            if (++line <= Number(position ?? 0) || !next.value.trim()) continue;
            try {
              const record = parse(next.value);
              if (record === undefined) continue;
              records.push(record);
              numbers.push(line);
            } catch (error) {
              rejected.push({ raw: next.value, place: `${path} line ${line}`, error });
            }
          }
          if (records.length + rejected.length === 0) return undefined;
          return { records, rejected, position: line, placeOf: (index) => `${path} line ${numbers[index]}` };
        },
        async close() {
          lines.close();
          file.destroy();
        },
      };
    },
  };
}
