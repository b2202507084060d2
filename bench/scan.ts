// How much a scan slows a job that runs as fast as it can. One worker counts records under KEYS keys, and another process
// scans them all. Each scan is paired with as long a time without one. Usage: npm run bench:scan [-- KEYS [ROUNDS]]
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, job, type Source, start, value } from 'keyloom';
import { startRedis } from '../test/support/redis.js';
import { tether } from '../test/support/tether.js';

const BATCH = 2000;
const WARM_UP_MS = 10_000;
/** Small scans are repeated for this long, since a job's rate over less time is mostly noise. */
const MIN_SPAN_MS = 3000;

const [keys = 1_000_000, rounds = 5] = process.argv.slice(2, 4).map(Number);
assert(Number.isInteger(keys) && keys > 0 && Number.isInteger(rounds) && rounds > 0, 'Usage: [KEYS [ROUNDS]]');

/** Runs the job, and answers each message with the number of records that it has processed. */
async function work(redis: string, checkpoints: string): Promise<void> {
  let processed = 0;
  const numbers: Source<number, number> = {
    bounded: false,
    splits: async () => ['numbers'],
    async open(_, from = 0) {
      let position = from;
      return {
        read: async () => ({ records: Array.from({ length: BATCH }, () => position++), position }),
        close: async () => {},
      };
    },
  };
  const app = job('scan');
  app
    .source('numbers', numbers)
    .keyBy((number) => `key-${number % keys}`)
    .process('counts', {
      state: { count: value(0) },
      onRecord(ctx) {
        ctx.state.count.update((count) => count + 1);
        processed++;
      },
    });
  // The job is always behind its source, so its warnings about that are not shown.
  await start(app, { redis, checkpoints, log: { info() {}, warn() {}, error: console.error } });
  process.on('message', () => process.send!(processed));
  process.send!(processed);
}

async function measure(redis: string, checkpoints: string): Promise<void> {
  const worker = tether(fork(import.meta.filename, [String(keys), String(rounds), redis, checkpoints]));
  await once(worker, 'message');
  const client = await connect('scan', { redis });
  const processed = async (): Promise<number> => {
    worker.send('count');
    return (await once(worker, 'message'))[0];
  };
  const rateDuring = async (span: () => Promise<unknown>): Promise<number> => {
    const [before, from] = [await processed(), performance.now()];
    await span();
    return (1000 * ((await processed()) - before)) / (performance.now() - from);
  };
  const scan = async (): Promise<number> => {
    let found = 0;
    for await (const { state } of client.scan('counts')) found += Number(state.count) > 0 ? 1 : 0;
    return found;
  };
  let [spanMs, scanMs] = [0, 0];
  const scanning = async (): Promise<void> => {
    const from = performance.now();
    let scans = 0;
    for (spanMs = 0; spanMs < MIN_SPAN_MS; spanMs = performance.now() - from, scans++) assert.equal(await scan(), keys);
    scanMs = spanMs / scans;
  };

  try {
    while ((await processed()) < 2 * keys || (await scan()) < keys) await sleep(200);
    // Until the backlog is full, the worker spends more of its time on the source.
    await sleep(WARM_UP_MS);
    console.log(
      `Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}, ${keys.toLocaleString('en-US')} keys\n`,
    );
    console.log(
      '| round | records/s alone | during a scan | slower by | a scan takes |\n| --- | --- | --- | --- | --- |',
    );
    const slowdowns: number[] = [];
    for (let round = 1; round <= rounds; round++) {
      // Every other round has the scan last, so that a machine that slows down favours neither.
      const before = round % 2 === 0 ? await rateDuring(() => sleep(spanMs)) : undefined;
      const during = await rateDuring(scanning);
      const alone = before ?? (await rateDuring(() => sleep(spanMs)));
      slowdowns.push(100 * (1 - during / alone));
      const rates = [alone, during].map((rate) => Math.round(rate).toLocaleString('en-US')).join(' | ');
      console.log(`| ${round} | ${rates} | ${slowdowns.at(-1)!.toFixed(1)}% | ${(scanMs / 1000).toFixed(1)} s |`);
    }
    console.log(`\nThe median slowdown is ${slowdowns.sort((a, b) => a - b)[rounds >> 1]!.toFixed(1)}%.`);
  } finally {
    await client.close();
    if (worker.kill('SIGKILL')) await once(worker, 'exit');
  }
}

if (process.send) {
  await work(process.argv[4]!, process.argv[5]!);
} else {
  const redis = await startRedis();
  const checkpoints = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
  try {
    await measure(redis.url, checkpoints);
  } finally {
    await redis.stop();
    await rm(checkpoints, { recursive: true, force: true });
  }
}
