import { appendFileSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileSink, type Job, job, map, typed, value } from 'keyloom';
import { arraySource } from '../support/memory-connectors.js';

export const RECORDS = 1200;
export const FACTORS = [2, 3, 5];

export interface Enriched {
  n: number;
  /** `n` times its factor from the broadcast state. */
  product: number;
  /** How many results had come out of `mapAsync` before it. */
  place: number;
  behindWatermark: boolean;
}

/** Some calls of the second half note their process in the file `held`, and wait for the file `go`. */
export default function enrichingJob({ dir, ordered }: { dir: string; ordered: boolean }): Job {
  const app = job('enriching', { keyGroups: 16, checkpoint: { every: '300ms' } });
  const factors = app.source('factors', arraySource({ all: [...FACTORS.entries()] })).broadcast({
    state: { byRemainder: map<number, number>() },
    onRecord: (ctx, [remainder, factor]) => ctx.state.byRemainder.set(remainder, factor),
  });
  const numbers = arraySource({ all: Array.from({ length: RECORDS }, (_, n) => n) }, { batch: 50 });

  async function lookUp(n: number): Promise<number> {
    await sleep(n % 5);
    if (n < RECORDS / 2 || n % 100 >= 2) return n;
    appendFileSync(join(dir, 'held'), `${process.pid}\n`);
    while (!existsSync(join(dir, 'go'))) await sleep(20);
    return n;
  }

  app
    .source('numbers', numbers, { eventTime: { of: (n) => n } })
    .mapAsync('look-up', lookUp, { ordered, timeout: '2m' })
    .keyBy(() => 'all')
    .process('place', {
      state: { count: value(0) },
      emits: typed<Omit<Enriched, 'product'>>(),
      onRecord(ctx, n) {
        const place = ctx.state.count.update((count) => count + 1) - 1;
        ctx.emit({ n, place, behindWatermark: n <= ctx.watermark });
      },
    })
    .keyBy(({ n }) => n)
    .process('multiply', {
      broadcast: factors,
      emits: typed<Enriched>(),
      onRecord: (ctx, record) =>
        ctx.emit({ ...record, product: record.n * (ctx.broadcast.byRemainder.get(record.n % FACTORS.length) ?? 0) }),
    })
    .sink('out', fileSink(join(dir, 'out')));
  return app;
}
