import { randomUUID } from 'node:crypto';
import { onTestFinished } from 'vitest';
import type { Sink, SinkContext, SinkWriter } from '../../../../src/streams/sink.js';
import type { RejectedInput, Source, SourceContext, SplitReader } from '../../../../src/streams/source.js';

export const range = (count: number, first = 0): number[] => Array.from({ length: count }, (_, index) => first + index);

export type TestContext = SourceContext & SinkContext & { warnings: string[] };

/** What a worker would tell a connector, for a job of its own. It is aborted when the test ends. */
export function contextOf(overrides: Partial<TestContext> = {}): TestContext {
  const ending = new AbortController();
  onTestFinished(() => ending.abort());
  const warnings: string[] = [];
  const note = (message: string): void => void warnings.push(message);
  const identity = { job: `job-${randomUUID().slice(0, 8)}`, id: 'io', instance: 'one', lane: 0, discovered: false };
  return { ...identity, signal: ending.signal, log: { info() {}, warn: note, error: note }, warnings, ...overrides };
}

/** An open split, and all that it has given so far. */
export class SplitDriver<T> {
  records: T[] = [];
  rejected: RejectedInput[] = [];
  position: unknown;
  caughtUp = false;
  ended = false;

  private constructor(readonly reader: SplitReader<T>) {}

  static async open<T>(
    source: Source<T>,
    split: string,
    position?: unknown,
    context = contextOf(),
  ): Promise<SplitDriver<T>> {
    const reader = await source.open(split, structuredClone(position), context);
    onTestFinished(() => reader.close());
    return new SplitDriver(reader);
  }

  async read(): Promise<this> {
    const batch = await this.reader.read();
    this.ended = !batch;
    if (!batch) return this;
    this.records.push(...batch.records);
    this.rejected.push(...(batch.rejected ?? []));
    this.position = batch.position;
    this.caughtUp = batch.caughtUp ?? false;
    return this;
  }

  /** Reads until the split ends, or has given `count` records. */
  async take(count = Infinity): Promise<this> {
    while (!this.ended && this.records.length < count) await this.read();
    return this;
  }
}

/** Everything in a bounded source, split after split. */
export async function readAll<T>(source: Source<T>, context = contextOf()) {
  const drivers: SplitDriver<T>[] = [];
  for (const split of await source.splits(context)) {
    drivers.push(await (await SplitDriver.open(source, split, undefined, context)).take());
  }
  return {
    records: drivers.flatMap((driver) => driver.records),
    rejected: drivers.flatMap((driver) => driver.rejected),
  };
}

export async function openWriter<T>(sink: Sink<T>, context = contextOf()): Promise<SinkWriter<T>> {
  const writer = await sink.open(context);
  onTestFinished(() => writer.close());
  return writer;
}

/** Writes one batch, whose pieces are chunks or things to do between chunks. Gives what was rejected. */
export async function write<T>(
  writer: SinkWriter<T>,
  pieces: (T[] | (() => Promise<unknown>))[],
  { position = 'p', time = undefined as number | undefined } = {},
): Promise<{ record: T; message: string }[]> {
  const rejected: { record: T; message: string }[] = [];
  async function* chunks() {
    for (const [number, piece] of pieces.entries()) {
      if (typeof piece === 'function') await piece();
      else yield { records: piece, times: piece.map(() => time), idOf: (index: number) => `id-${number}-${index}` };
    }
  }
  const reject = (record: T, error: unknown): void => void rejected.push({ record, message: (error as Error).message });
  await writer.write({ chunks: chunks(), position, reject });
  return rejected;
}

/** The error of something that must fail. */
export function failureOf(work: Promise<unknown> | undefined): Promise<Error> {
  return Promise.resolve(work).then(
    () => Promise.reject(new Error('This should have failed.')),
    (error: Error) => error,
  );
}
