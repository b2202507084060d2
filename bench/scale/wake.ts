// Many keys of 1 MB are woken at once: the worker's peak memory, and the longest that a script holds Redis.
// Usage: npm run bench:wake [-- --keys N --cache-mib N --heap-mib N --form window|timer|async]
import { fork } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { decodeSplitPosition } from '../../src/streams/split-position.js';
import { startRedis } from '../../test/support/redis.js';
import { tether } from '../../test/support/tether.js';
import { until } from '../../test/support/until.js';
import { FORMS, RECORDS_PER_KEY, type Setup } from './wake-job.js';

const MIB = 2 ** 20;
const PATIENCE_MS = 3_600_000;
const SCRIPT_TARGET_MS = 100;

const text = { type: 'string' } as const;
const { values: flags } = parseArgs({ options: { keys: text, 'cache-mib': text, 'heap-mib': text, form: text } });
const keys = Number(flags.keys ?? 1500);
const cacheBytes = Number(flags['cache-mib'] ?? 256) * MIB;
const forms = FORMS.filter((form) => form === (flags.form ?? form));
if (forms.length === 0) throw new Error(`The form must be one of ${FORMS.join(', ')}.`);
const mib = (bytes: number): string => `${Math.round(bytes / MIB)} MiB`;

function startWorker(setup: Setup) {
  const execArgv = [...process.execArgv, ...(flags['heap-mib'] ? [`--max-old-space-size=${flags['heap-mib']}`] : [])];
  const child = tether(fork(new URL('./wake-job.ts', import.meta.url), [JSON.stringify(setup)], { execArgv }));
  child.once('exit', (code, signal) => {
    if (signal !== 'SIGKILL') throw new Error(`The worker ended with ${signal ?? code}.`);
  });
  const results = new Map<string, number>();
  child.on('message', (records: { key: string; value: number }[]) => {
    for (const { key, value } of records) results.set(key, value);
  });
  const peakBytes = (): number =>
    1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))![1]);
  return { child, results, peakBytes };
}

async function measure(form: Setup['form']): Promise<void> {
  const redis = await startRedis();
  const admin = redis.client();
  await admin.config('SET', 'slowlog-log-slower-than', 1000, 'slowlog-max-len', 1_000_000);
  const checkpoints = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
  const setup: Setup = { redis: redis.url, checkpoints, form, keys, cacheBytes };

  async function phase(name: string, isDone: (results: Map<string, number>) => Promise<boolean> | boolean) {
    await admin.slowlog('RESET');
    const since = performance.now();
    const { child, results, peakBytes } = startWorker(setup);
    if (name === 'wake') child.send('wake');
    await until(async () => (await isDone(results)) || sleep(100), `the ${name}`, PATIENCE_MS);
    const seconds = (performance.now() - since) / 1000;
    const slow = (await admin.slowlog('GET', -1)) as [id: number, at: number, microseconds: number][];
    const longestMs = slow.reduce((longest, entry) => Math.max(longest, entry[2] / 1000), 1);
    const redisBytes = Number(/used_memory_peak:(\d+)/.exec(await admin.info('memory'))![1]);
    const cells = [
      form,
      name,
      `${seconds.toFixed(1)} s`,
      mib(peakBytes()),
      `${longestMs.toFixed(0)} ms`,
      mib(redisBytes),
    ];
    console.log(`| ${cells.join(' | ')} |`);
    child.kill('SIGKILL');
    return results;
  }

  await phase('fill', async () => {
    const position = await admin.hgetBuffer('keyloom:{wake:0}:positions', 'split:readings:readings');
    const isRead = position !== null && decodeSplitPosition(position).records === keys * RECORDS_PER_KEY;
    return isRead && (await admin.hget('keyloom:{wake:0}:job', 'backlog')) === '0';
  });
  const results = await phase('wake', ({ size }) => size >= keys);
  const wrong = [...results].find(([, count]) => count !== RECORDS_PER_KEY);
  if (wrong) throw new Error(`${wrong[0]} had ${wrong[1]} of its ${RECORDS_PER_KEY} records.`);
  await redis.stop();
  await rm(checkpoints, { recursive: true, force: true });
}

console.log(
  `${keys} keys of 1 MB. Targets: a worker under ${mib(2 * cacheBytes + 300 * MIB)}, no script over ${SCRIPT_TARGET_MS} ms.\n`,
);
console.log('| form | phase | time | worker, peak resident | longest script or command | Redis, peak |');
console.log('| --- | --- | --- | --- | --- | --- |');
for (const form of forms) await measure(form);
