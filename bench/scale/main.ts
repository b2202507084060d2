// A job with more state than its worker has heap: checkpoints, a restore, a savepoint, and memory behind a stalled sink.
// Usage: npm run bench:scale [-- KEYS]
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { connect } from 'keyloom';
import { metric } from '../../test/support/metrics.js';
import { startRedis } from '../../test/support/redis.js';
import { tether } from '../../test/support/tether.js';
import { until } from '../../test/support/until.js';
import { account, type Orders, paymentAt } from './job.js';

const KEYS = Number(process.argv[2] ?? 5_000_000);
const HEAP_MB = 512;
const ROUNDS_OF_CHANGES = 5;
const PATIENCE_MS = 3_600_000;

const redis = await startRedis();
const admin = redis.client();
const checkpoints = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
const mib = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;
const redisBytes = async (): Promise<number> => Number(/used_memory:(\d+)/.exec(await admin.info('memory'))![1]);

async function startWorker(orders: Orders) {
  const args = [redis.url, checkpoints, String(KEYS), JSON.stringify(orders)];
  const execArgv = [...process.execArgv, `--max-old-space-size=${HEAP_MB}`];
  const child = tether(fork(new URL('./job.ts', import.meta.url), args, { execArgv }));
  child.once('exit', (code, signal) => {
    if (signal !== 'SIGKILL') throw new Error(`The worker ended with ${signal ?? code}.`);
  });
  const [port] = (await once(child, 'message')) as [number];
  const memory = (field: 'VmRSS' | 'VmHWM'): number =>
    1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))![1]);
  return { child, port, memory };
}

async function timed(work: () => Promise<unknown>): Promise<string> {
  const from = performance.now();
  await work();
  return `${((performance.now() - from) / 1000).toFixed(1)} s`;
}

let records = 0;
let worker = await startWorker({ records, stalled: false });
const client = await connect('scale', { redis: redis.url });
const uploaded = (): Promise<number> => metric(worker, 'keyloom_checkpoint_uploaded_bytes_total');
let checkpointCount = 0;

/** The job's own interval is an hour, so that what each checkpoint holds is known. */
async function checkpoint(): Promise<void> {
  checkpointCount++;
  await client.call(account, 'ping', { durable: true, timeout: PATIENCE_MS }).ping();
}

async function feed(count: number): Promise<void> {
  records += count;
  worker.child.send({ records, stalled: false } satisfies Orders);
  const isRead = async (): Promise<boolean> => (await metric(worker, 'keyloom_source_records_total')) >= records;
  const { key } = paymentAt(records - 1, KEYS);
  const payments = records > KEYS ? 2 : 1;
  await until(async () => (await isRead()) || sleep(200), 'the source', PATIENCE_MS);
  await until(async () => (await client.state(account, key)).payments === payments, 'the last record', PATIENCE_MS);
  await until(async () => (await admin.hget('keyloom:{scale:0}:job', 'backlog')) === '0', 'the backlog', PATIENCE_MS);
}

const loading = await timed(async () => {
  const fed = feed(KEYS).then(() => true);
  while (!(await Promise.race([fed, sleep(10_000, false)]))) await checkpoint();
  await checkpoint();
});
console.log(`${KEYS} keys written in ${loading}, with ${checkpointCount} checkpoints`);
console.log(`Redis takes ${((await redisBytes()) / KEYS).toFixed(0)} bytes a key`);

const uploads: number[] = [];
for (let round = 0; round < ROUNDS_OF_CHANGES; round++) {
  const before = await uploaded();
  await feed(KEYS / 100);
  await checkpoint();
  uploads.push((await uploaded()) - before);
}
console.log(`Worker with a ${HEAP_MB} MB heap: at most ${mib(worker.memory('VmHWM'))} resident`);

worker.child.kill('SIGKILL');
await redis.restart({ data: 'empty' });
const restoring = await timed(async () => {
  worker = await startWorker({ records, stalled: true });
});
console.log(`Restore into an empty Redis: ${restoring}, at most ${mib(worker.memory('VmHWM'))} resident`);

const sample = new Map(
  Array.from({ length: 2000 }, (_, at) => [`account-${(at * 2477) % KEYS}`, { payments: 0, cents: 0 }]),
);
for (let at = 0; at < records; at++) {
  const { key, cents } = paymentAt(at, KEYS);
  const expected = sample.get(key);
  if (expected) Object.assign(expected, { payments: expected.payments + 1, cents: expected.cents + cents });
}

async function checkState(): Promise<void> {
  for (const [key, expected] of sample) {
    if (!isDeepStrictEqual(await client.state(account, key), expected))
      throw new Error(`${key} was not restored right.`);
  }
  let stored = 0;
  for (const table of await admin.keys('*:table:*:state')) stored += await admin.hlen(table);
  // The receipts of the durable calls are cells too.
  if (stored !== KEYS + checkpointCount) throw new Error(`${stored} cells were restored for ${KEYS} keys.`);
  console.log(`All keys are back, and ${sample.size} of them were checked against the input`);
}
await checkState();

const fullTime = await timed(checkpoint);
const fullBytes = await uploaded();
console.log(`A full checkpoint: ${mib(fullBytes)} in ${fullTime}`);
const shares = uploads.map((bytes) => `${((100 * bytes) / fullBytes).toFixed(2)}%`);
console.log(`With 1% of keys changed, checkpoints uploaded ${shares.join(', ')} of that`);

let from = '';
const stopping = await timed(async () => {
  from = (await client.stopWithSavepoint({ timeout: PATIENCE_MS })).location;
});
console.log(`A stop with a savepoint: ${stopping}, at most ${mib(worker.memory('VmHWM'))} resident`);
worker.child.kill('SIGKILL');
const regrouping = await timed(async () => {
  worker = await startWorker({ records, stalled: true, keyGroups: 512, from });
});
console.log(`A start from it with 512 key groups: ${regrouping}, at most ${mib(worker.memory('VmHWM'))} resident`);
await checkState();

let lines = 0;
const exporting = await timed(async () => {
  const command = join(import.meta.dirname, '../../dist/cli/main.js');
  const args = [`--max-old-space-size=${HEAP_MB}`, command, 'snapshots', 'export', from];
  const { stdout } = tether(spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] }));
  for await (const _ of createInterface(stdout!)) lines++;
});
// One line is the split's.
if (lines !== KEYS + checkpointCount + 1) throw new Error(`${lines} lines were exported for ${KEYS} keys.`);
console.log(`An export of it, with the same heap: ${exporting}`);

worker.child.send({ records: Number.MAX_SAFE_INTEGER, stalled: true } satisfies Orders);
console.log('Endless input and a stalled sink, until nothing has been read for a minute:');
for (let seconds = 15, still = 0, before = 0; still < 4; seconds += 15) {
  if (seconds > 1200) throw new Error('The source was never held back.');
  await sleep(15_000);
  const read = await metric(worker, 'keyloom_source_records_total');
  [still, before] = [read === before ? still + 1 : 0, read];
  const memory = `worker ${mib(worker.memory('VmRSS'))}, Redis ${mib(await redisBytes())}`;
  console.log(`  after ${seconds} s: ${read} records read, ${memory}`);
}

await client.close();
worker.child.kill('SIGKILL');
await redis.stop();
await rm(checkpoints, { recursive: true, force: true });
