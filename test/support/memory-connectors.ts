import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Delivery, Sink, Source } from 'keyloom';

/** A replayable source over arrays, one per split. Unless it is bounded, the arrays may grow and splits be added. */
export function arraySource<T>(
  splits: Record<string, T[]>,
  { bounded = true, batch = 1000 } = {},
): Source<T, number> & { readonly pendingReads: number } {
  let pendingReads = 0;
  return {
    bounded,
    get pendingReads() {
      return pendingReads;
    },
    discoverEvery: bounded ? undefined : 50,
    splits: async () => Object.keys(splits),
    async open(split, from = 0) {
      let position = from;
      return {
        async read() {
          const all = splits[split]!;
          if (position === all.length && bounded) return undefined;
          if (position === all.length) {
            pendingReads++;
            await sleep(10);
            pendingReads--;
          }
          const records = structuredClone(all.slice(position, position + batch));
          position += records.length;
          return { records, position, caughtUp: !bounded && position === all.length };
        },
        close: async () => {},
      };
    },
  };
}

/** An exactly-once sink into `records`, for workers in the test's own process. */
export function arraySink<T>(delivery?: Delivery): Sink<T> & { records: T[] } {
  const records: T[] = [];
  const lanes: { position?: string; writers: number }[] = [];
  return {
    records,
    delivery,
    async open(context) {
      lanes[context.lane] ??= { writers: 0 };
      const lane = lanes[context.lane]!;
      const writer = ++lane.writers;
      return {
        position: lane.position,
        async write(batch) {
          const chunks: T[][] = [];
          for await (const chunk of batch.chunks) chunks.push(chunk.records);
          if (writer !== lane.writers) throw new Error('A newer writer has taken over.');
          for (const record of chunks.flat()) records.push(record);
          lane.position = batch.position;
        },
        close: async () => {},
      };
    },
  };
}

/**
 * Lets a test hold a bounded source in mid-run, from another process: a split reads on only while it has given fewer
 * records than the number in the file `gate`. Write `Infinity` to let it end.
 */
export function gated<T, P>(source: Source<T, P>, gate: string): Source<T, { inner: P; given: number }> {
  return {
    bounded: source.bounded,
    splits: (context) => source.splits(context),
    async open(split, from, context) {
      const reader = await source.open(split, from?.inner, context);
      let given = from?.given ?? 0;
      return {
        async read() {
          while (given >= (existsSync(gate) ? Number(readFileSync(gate, 'utf8')) : 0)) {
            await sleep(20, undefined, { signal: context.signal });
          }
          const batch = await reader.read();
          given += batch?.records.length ?? 0;
          return batch && { ...batch, position: { inner: batch.position, given } };
        },
        close: () => reader.close(),
      };
    },
  };
}
