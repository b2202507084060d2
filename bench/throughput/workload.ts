import { createReadStream, createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';

export interface Event {
  key: string;
  amount: number;
}

export interface Total {
  count: number;
  sum: number;
}

/** What a contender is given. It reads all of `input`, and times itself from the first read to the last commit. */
export interface Task {
  input: string;
  events: number;
  redis: string;
  folder: string;
}

export interface Result {
  seconds: number;
  totals: Map<string, Total>;
  note?: string;
}

export const KEYS = 10_000;

export function eventAt(index: number): Event {
  const scrambled = Math.imul(index ^ (index >>> 13), 0x9e3779b1) >>> 4;
  return { key: `key-${scrambled % KEYS}`, amount: index % 100 };
}

export async function writeEvents(path: string, events: number): Promise<void> {
  function* pieces(): Generator<string> {
    for (let from = 0; from < events; from += 10_000) {
      const length = Math.min(10_000, events - from);
      yield Array.from({ length }, (_, at) => `${JSON.stringify(eventAt(from + at))}\n`).join('');
    }
  }
  await pipeline(pieces, createWriteStream(path));
}

export function addTo(totals: Map<string, Total>, { key, amount }: Event): void {
  const total = totals.get(key);
  if (!total) {
    totals.set(key, { count: 1, sum: amount });
    return;
  }
  total.count++;
  total.sum += amount;
}

export function expectedTotals(events: number): Map<string, Total> {
  const totals = new Map<string, Total>();
  for (let index = 0; index < events; index++) addTo(totals, eventAt(index));
  return totals;
}

/** The lines of a file, a couple of thousand at a time. */
export async function* lineBatches(path: string): AsyncGenerator<string[]> {
  let rest = '';
  for await (const piece of createReadStream(path, 'utf8')) {
    const lines = (rest + piece).split('\n');
    rest = lines.pop()!;
    yield lines;
  }
}

/** The totals as both baselines store them. */
export function totalsOf(counts: Record<string, string>, sums: Record<string, string>): Map<string, Total> {
  return new Map(Object.keys(counts).map((key) => [key, { count: Number(counts[key]), sum: Number(sums[key]) }]));
}
