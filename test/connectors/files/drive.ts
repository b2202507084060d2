import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../../src/base/describe.js';
import type { Sink, SinkBatch, SinkContext } from '../../../src/streams/sink.js';
import type { Source, SourceContext } from '../../../src/streams/source.js';

export function contextWith(fields: Partial<SinkContext> = {}, warnings: string[] = []): SinkContext & SourceContext {
  const log = { info() {}, warn: (message: string) => void warnings.push(message), error() {} };
  return {
    job: 'shop',
    id: 'out',
    instance: 'first',
    lane: 0,
    discovered: false,
    signal: new AbortController().signal,
    log,
    ...fields,
  };
}

export function saved(folder: string, name: string, content: string | Uint8Array): string {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

export interface Outcome<T> {
  records: T[];
  places: string[];
  rejected: { raw: string | Uint8Array; place: string; message: string }[];
  warnings: string[];
  batches: number;
  position: unknown;
}

/** Reads every split to its end. With `reopen`, each batch comes from a new reader, as after a crash. */
export async function readAll<T>(
  source: Source<T>,
  options: { reopen?: boolean; from?: unknown } = {},
): Promise<Outcome<T>> {
  const outcome: Outcome<T> = { records: [], places: [], rejected: [], warnings: [], batches: 0, position: undefined };
  const context = contextWith({ id: 'in' }, outcome.warnings);
  const short = (place: string): string => place.replace(/^.*\//, '');
  for (const split of await source.splits(context)) {
    let reader = await source.open(split, options.from, context);
    try {
      for (let batch = await reader.read(); batch; batch = await reader.read()) {
        for (const [index, record] of batch.records.entries()) {
          outcome.records.push(record);
          outcome.places.push(short(batch.placeOf!(index)));
        }
        for (const { raw, place, error } of batch.rejected ?? []) {
          outcome.rejected.push({ raw, place: short(place), message: messageOf(error) });
        }
        outcome.batches++;
        outcome.position = structuredClone(batch.position);
        if (!options.reopen) continue;
        await reader.close();
        reader = await source.open(split, outcome.position, context);
      }
    } finally {
      await reader.close();
    }
  }
  return outcome;
}

export function batchOf<T>(
  records: T[],
  position: string,
  options: { times?: (number | undefined)[]; rejected?: string[] } = {},
): SinkBatch<T> {
  async function* chunks() {
    yield { records, times: options.times ?? [], idOf: String };
  }
  return { chunks: chunks(), position, reject: (_, error) => void options.rejected?.push(messageOf(error)) };
}

/** Writes one batch with a writer of its own, and returns why records were rejected. */
export async function writeAll<T>(sink: Sink<T>, records: T[], context = contextWith()): Promise<string[]> {
  const rejected: string[] = [];
  const writer = await sink.open(context);
  await writer.write(batchOf(records, 'end', { rejected }));
  await writer.close();
  return rejected;
}

/** The files that a reader of the folder sees, by name. */
export function visibleFiles(folder: string, prefix = ''): string[] {
  return readdirSync(join(folder, prefix), { withFileTypes: true })
    .filter(({ name }) => !name.startsWith('.'))
    .flatMap((entry) => (entry.isDirectory() ? visibleFiles(folder, `${prefix}${entry.name}/`) : prefix + entry.name))
    .sort();
}

export function visibleTexts(folder: string): string[] {
  return visibleFiles(folder).map((name) => readFileSync(join(folder, name), 'utf8'));
}

export function parsedLines<T>(texts: string[]): T[] {
  return texts.flatMap((text) => text.split('\n').slice(0, -1)).map((line) => JSON.parse(line));
}

export function range(from: number, to: number): number[] {
  return Array.from({ length: to - from }, (_, index) => from + index);
}
