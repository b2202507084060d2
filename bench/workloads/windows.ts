import type { Payment, Total } from './totals.js';
import { draw, entryOf, firstOf, timeAt, type Workload } from './workload.js';

export interface TimedPayment extends Payment {
  time: number;
}

export interface WindowTotal extends Total {
  key: string;
  start: number;
  end: number;
}

// The same figures stand in flink/Windows.java. A key has an event a second, so about 20 in a session.
export const WINDOW_MS = 60_000;
export const SLIDE_MS = 15_000;
export const GAP_MS = 3000;
const KEYS = 10_000;

export function* fixedWindows(events: Iterable<TimedPayment>, sizeMs: number, slideMs: number): Generator<WindowTotal> {
  const windows = new Map<number, Map<string, WindowTotal>>();
  for (const { key, amount, time } of events) {
    for (let start = time - (time % slideMs); start + sizeMs > time; start -= slideMs) {
      const keys = entryOf(windows, start, () => new Map<string, WindowTotal>());
      const total = entryOf(keys, key, () => ({ key, start, end: start + sizeMs, count: 0, sum: 0 }));
      total.count++;
      total.sum += amount;
    }
  }
  for (const keys of windows.values()) yield* keys.values();
}

export function* sessions(events: Iterable<TimedPayment>, gapMs: number): Generator<WindowTotal> {
  const byKey = new Map<string, TimedPayment[]>();
  for (const event of events) entryOf(byKey, event.key, () => []).push(event);
  for (const [key, own] of byKey) {
    const found: WindowTotal[] = [];
    for (const { amount, time } of own.sort((a, b) => a.time - b.time)) {
      if (time > (found.at(-1)?.end ?? -Infinity)) found.push({ key, start: time, end: 0, count: 0, sum: 0 });
      const session = found.at(-1)!;
      session.end = time + gapMs;
      session.count++;
      session.sum += amount;
    }
    yield* found;
  }
}

/** Count and sum per key and window. `hotPercent` of the events have one and the same key. */
export function windows(job: 'tumbling' | 'sliding' | 'session', hotPercent = 0): Workload {
  const eventAt = (index: number): TimedPayment => ({
    key: `key-${draw(index, 4, 100) < hotPercent ? 4242 : draw(index, 2, KEYS)}`,
    amount: draw(index, 3, 100),
    time: timeAt(index),
  });
  return {
    job,
    sequence: `timed-payments-${hotPercent}`,
    eventAt,
    expected: (events) =>
      job === 'session'
        ? sessions(firstOf(events, eventAt), GAP_MS)
        : fixedWindows(firstOf(events, eventAt), WINDOW_MS, job === 'sliding' ? SLIDE_MS : WINDOW_MS),
  };
}
