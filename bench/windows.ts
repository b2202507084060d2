// What ten times the open windows, or ten times the records in one session, costs: each case runs through one worker and
// a real Redis at two sizes, and its result is checked. Usage: npm run bench:windows [-- RECORDS [RUNS]]
import assert from 'node:assert/strict';
import { mkdtemp, rm } from 'node:fs/promises';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  count,
  distinctCount,
  job,
  type KeyedStream,
  type Sink,
  type Source,
  type Stream,
  session,
  start,
  topN,
  tumbling,
} from 'keyloom';
import { startRedis } from '../test/support/redis.js';

interface Event {
  key: string;
  time: number;
}

interface Case {
  name: string;
  event(n: number, records: number): Event;
  /** Gives, for each window, how many records it covered. */
  windows(events: KeyedStream<Event>): Stream<{ value: number }>;
  /** Whether each record opens a window of its own, or all share one. */
  windowPerRecord: boolean;
}

const EPOCH = 1.7e12;
const BATCH = 2000;
const manyKeys = (n: number): Event => ({ key: `key-${n}`, time: EPOCH });
// A stride that shares no factor with the count visits every second once, far out of order.
const oneKeyScattered = (n: number, records: number): Event => ({
  key: 'key',
  time: EPOCH + ((n * 7919) % records) * 1000,
});
const oneSession = (n: number): Event => ({ key: 'key', time: EPOCH + n });

const seconds: Case['windows'] = (events) => events.window(tumbling('1s')).aggregate('window', count());
const sessions: Case['windows'] = (events) => events.window(session(100)).aggregate('window', count());

const CASES: Case[] = [
  { name: 'open tumbling windows, many keys', event: manyKeys, windows: seconds, windowPerRecord: true },
  { name: 'open tumbling windows, one key', event: oneKeyScattered, windows: seconds, windowPerRecord: true },
  { name: 'open sessions, many keys', event: manyKeys, windows: sessions, windowPerRecord: true },
  { name: 'open sessions, one key', event: oneKeyScattered, windows: sessions, windowPerRecord: true },
  ...Object.entries<Case['windows']>({
    aggregate: sessions,
    process: (events) => events.window(session(100)).process('window', (records) => records.length),
    distinctCount: (events) =>
      events.window(session(100)).aggregate(
        'window',
        distinctCount(({ time }) => time),
      ),
    'topN(1000)': (events) =>
      events
        .window(session(100))
        .aggregate(
          'window',
          topN(1000, ({ time }) => time),
        )
        .map(({ value }) => ({ value: value[0]!.time - EPOCH + 1 })),
  }).map(([name, windows]) => ({
    name: `records in one session, ${name}`,
    event: oneSession,
    windows,
    windowPerRecord: false,
  })),
];

function generated({ event }: Case, records: number, onFirstRead: () => void): Source<Event, number> {
  return {
    bounded: true,
    splits: async () => ['events'],
    async open(_, from = 0) {
      let position = from;
      return {
        async read() {
          if (position === 0) onFirstRead();
          const batch = Array.from({ length: Math.min(BATCH, records - position) }, (_, n) =>
            event(position + n, records),
          );
          position += batch.length;
          return batch.length > 0 ? { records: batch, position } : undefined;
        },
        close: async () => {},
      };
    },
  };
}

/** Seconds from the first read until the last result is delivered. No window closes before the input ends. */
async function measure(subject: Case, records: number): Promise<number> {
  const redis = await startRedis();
  const checkpoints = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
  const seen = { windows: 0, records: 0 };
  let [began, ended] = [0, 0];
  const sink: Sink<{ value: number }> = {
    delivery: 'on-commit',
    open: async () => ({
      position: undefined,
      async write({ chunks }) {
        for await (const chunk of chunks) {
          seen.windows += chunk.records.length;
          for (const { value } of chunk.records) seen.records += value;
          ended = performance.now();
        }
      },
      close: async () => {},
    }),
  };
  const source = generated(subject, records, () => {
    began ||= performance.now();
  });
  const app = job('windows');
  const events = app.source('events', source, { eventTime: { of: ({ time }) => time, outOfOrder: '3650d' } });
  subject.windows(events.keyBy(({ key }) => key)).sink('out', sink);
  try {
    const worker = await start(app, {
      redis: redis.url,
      checkpoints,
      log: { info() {}, warn: console.error, error: console.error },
    });
    await worker.finished.finally(() => worker.stop());
  } finally {
    await redis.stop();
    await rm(checkpoints, { recursive: true, force: true });
  }
  assert.deepEqual(seen, { windows: subject.windowPerRecord ? records : 1, records }, subject.name);
  return (ended - began) / 1000;
}

async function median(subject: Case, records: number, runs: number): Promise<number> {
  const times: number[] = [];
  while (times.length < runs) times.push(await measure(subject, records));
  return times.sort((a, b) => a - b)[runs >> 1]!;
}

const [records = 30_000, runs = 3] = process.argv.slice(2).map(Number);
assert(Number.isInteger(records) && records > 0 && records % 7919 !== 0 && runs >= 1, 'Usage: [RECORDS [RUNS]]');
const [small, large] = [records, 10 * records].map((size) => size.toLocaleString('en-US'));
console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}, median of ${runs}\n`);
console.log(`| case | ${small} | ${large} | ratio |\n| --- | --- | --- | --- |`);
for (const subject of CASES) {
  // The first run pays for compiling, which would flatter the ratio.
  await measure(subject, records);
  const once = await median(subject, records, runs);
  const tenfold = await median(subject, 10 * records, runs);
  console.log(`| ${subject.name} | ${once.toFixed(2)} s | ${tenfold.toFixed(2)} s | ${(tenfold / once).toFixed(1)} |`);
}
