import { randomUUID } from 'node:crypto';
import { onTestFinished } from 'vitest';
import type { Sink, SinkChunk } from '../../src/streams/sink.js';
import type { Source } from '../../src/streams/source.js';

export const range = (first: number, count: number): number[] => Array.from({ length: count }, (_, n) => first + n);

/** A Redis key or queue name that no other test uses. */
export const uniqueName = (): string => `t-${randomUUID()}`;

export function contextOf(instance = 'first') {
  const warnings: string[] = [];
  const log = { info() {}, error() {}, warn: (message: string) => void warnings.push(message) };
  return {
    job: 'job',
    id: 'io',
    instance,
    lane: 0,
    discovered: false,
    signal: new AbortController().signal,
    log,
    warnings,
  };
}

/** Opens a source's first split as the engine would, until the test ends. */
export async function readerOf<T>(source: Source<T>, position?: unknown, instance?: string) {
  const context = contextOf(instance);
  const [split] = await source.splits(context);
  const reader = await source.open(split!, position, context);
  onTestFinished(() => reader.close());
  return {
    warnings: context.warnings,
    read: async () => (await reader.read())!,
    checkpointed: (covered: unknown) => reader.checkpointed!(covered),
    close: () => reader.close(),
    /** Reads until the split has caught up or ended. */
    async drain(): Promise<{ records: T[]; position: unknown }> {
      const records: T[] = [];
      let last: unknown;
      for (let batch = await reader.read(); batch; batch = await reader.read()) {
        records.push(...batch.records);
        last = batch.position;
        if (batch.caughtUp) break;
      }
      return { records, position: last };
    },
  };
}

/** Opens a lane of a sink as the engine would, until the test ends. */
export async function writerOf<T>(sink: Sink<T>) {
  const writer = await sink.open(contextOf());
  onTestFinished(() => writer.close());
  const rejected: [T, string][] = [];
  return {
    position: writer.position,
    rejected,
    /** Writes one batch. A function among the chunks is run at that point. */
    write(position: string, ...pieces: (T[] | (() => unknown))[]): Promise<void> {
      async function* chunks(): AsyncGenerator<SinkChunk<T>> {
        for (const [at, piece] of pieces.entries()) {
          if (typeof piece === 'function') await piece();
          else yield { records: piece, times: piece.map(() => undefined), idOf: (n) => `${position}:${at}:${n}` };
        }
      }
      const reject = (record: T, error: unknown): void => void rejected.push([record, (error as Error).message]);
      return writer.write({ chunks: chunks(), position, reject });
    },
  };
}
