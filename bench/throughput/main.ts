// Counts and sums per key, on Keyloom and on two baselines in turn. Usage: npm run bench [-- --quick]
import { execFile } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { startRedis } from '../../test/support/redis.js';
import { KEYS, type Task, writeEvents } from './workload.js';

const quick = process.argv.includes('--quick');
const RUNS = quick ? 1 : 5;

// Each reads the start of the same sequence of events: as much as keeps it busy for several seconds.
const contenders = [
  { module: 'keyloom', name: 'Keyloom, checkpoints every 2 s', events: 8_000_000 },
  { module: 'consumer-group', name: 'consumer-group loop', events: 800_000 },
  { module: 'bullmq', name: 'a BullMQ job per event', events: 60_000 },
].map((contender) => ({ ...contender, events: contender.events / (quick ? 40 : 1), rates: [] as number[] }));

const whole = (value: number): string => Math.round(value).toLocaleString('en-US');
const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1]!;

async function measure(module: string, task: Omit<Task, 'redis'>): Promise<{ seconds: number; note?: string }> {
  const redis = await startRedis();
  try {
    const program = fileURLToPath(new URL('./contender.ts', import.meta.url));
    const args = ['--import', 'tsx', program, module, JSON.stringify({ ...task, redis: redis.url })];
    return JSON.parse((await promisify(execFile)(process.execPath, args, { timeout: 600_000 })).stdout);
  } finally {
    await redis.stop();
  }
}

const folder = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
try {
  for (const { module, events } of contenders) await writeEvents(join(folder, `${module}.jsonl`), events);
  for (let run = 1; run <= RUNS; run++) {
    for (const { module, name, events, rates } of contenders) {
      const task = { input: join(folder, `${module}.jsonl`), events, folder: join(folder, `run-${run}`) };
      const { seconds, note } = await measure(module, task);
      rates.push(events / seconds);
      console.error(
        `run ${run}, ${name}: ${whole(events)} events in ${seconds.toFixed(1)} s${note ? `, ${note}` : ''}`,
      );
    }
  }
} finally {
  await rm(folder, { recursive: true, force: true });
}

console.log(
  `\nCount and sum over ${whole(KEYS)} keys; Node ${process.versions.node}; ${cpus().length} × ${cpus()[0]?.model}`,
);
console.log(
  quick
    ? 'A quick run: it checks the totals, and is too short for its times to mean anything.'
    : 'All totals were checked.',
);
console.table(
  Object.fromEntries(
    contenders.map(({ name, rates }) => [
      name,
      {
        'events/s (median)': whole(median(rates)),
        range: `${whole(Math.min(...rates))} to ${whole(Math.max(...rates))}`,
        'Keyloom is': `${(median(contenders[0]!.rates) / median(rates)).toFixed(1)}×`,
      },
    ]),
  ),
);
