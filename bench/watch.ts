// What watching costs: how soon a watcher hears of a commit, 10,000 watchers on one client, and a job's throughput while
// other keys are watched. The worker is a process of its own.
// Usage: npm run bench:watch [-- --quick]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { actor, connect, job, start, value } from 'keyloom';
import { startRedis } from '../test/support/redis.js';
import { tether } from '../test/support/tether.js';
import { until } from '../test/support/until.js';

const isQuick = process.argv.includes('--quick');
const WATCHERS = 10_000;
const CALLS = isQuick ? 500 : 5000;
const MESSAGES = isQuick ? 50_000 : 500_000;
const BUSY_KEYS = 50_000;
const ROUNDS = isQuick ? 1 : 5;

const counter = actor('counter', {
  state: { count: value(0) },
  handlers: { add: (ctx) => ctx.state.count.set(ctx.state.count.get() + 1) },
});

const quantile = (values: number[], share: number): number =>
  values.toSorted((a, b) => a - b)[Math.floor(values.length * share)]!;
const mib = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

if (process.send) {
  await start(job('watch', { actors: [counter] }), { redis: process.argv[2], checkpoints: process.argv[3] });
  process.send('started');
} else {
  const redis = await startRedis();
  const checkpoints = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
  const worker = tether(fork(import.meta.filename, [redis.url, checkpoints]));
  await once(worker, 'message');
  const client = await connect('watch', { redis: redis.url });

  setFlagsFromString('--expose-gc');
  const collectGarbage = runInNewContext('gc') as () => void;
  const memory = async (): Promise<{ client: number; redis: number }> => {
    collectGarbage();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    const info = await redis.command<string>('INFO', 'memory');
    return { client: heapUsed + arrayBuffers, redis: Number(/used_memory:(\d+)/.exec(info)![1]) };
  };

  /** Opens a watch on each key, and resolves once each has given its first state. */
  const watchAll = async (keys: string[]) => {
    const watches = keys.map((key) => client.watch(counter, key)[Symbol.asyncIterator]());
    await Promise.all(watches.map((watch) => watch.next()));
    return watches;
  };
  const endAll = async (watches: AsyncIterator<unknown>[]): Promise<void> => {
    await Promise.all(watches.map((watch) => watch.return!()));
    await until(async () => (await redis.command<string[]>('KEYS', '*:watches')).length === 0, 'the watches to end');
  };

  /** The time from making a call until `heard` resolves, and until the call does. */
  const timeCalls = async (heard?: () => Promise<unknown>): Promise<{ calls: number[]; watches: number[] }> => {
    const [calls, watches]: [number[], number[]] = [[], []];
    for (let count = -CALLS / 5; count < CALLS; count++) {
      const from = performance.now();
      const note = (times: number[]) => () => count >= 0 && times.push(performance.now() - from);
      await Promise.all([heard?.().then(note(watches)), client.call(counter, 'probe').add().then(note(calls))]);
    }
    return { calls, watches };
  };
  const shown = (times: number[]): string =>
    `${quantile(times, 0.5).toFixed(2)} ms (p99 ${quantile(times, 0.99).toFixed(2)})`;
  const reportLatency = async (label: string): Promise<void> => {
    const [probe] = await watchAll(['probe']);
    const { calls, watches } = await timeCalls(() => probe!.next());
    await probe!.return!();
    const ratio = (quantile(watches, 0.5) / quantile(calls, 0.5)).toFixed(2);
    console.log(
      `${label}: a call takes ${shown(calls)}, and its watcher hears after ${shown(watches)}: ${ratio} times`,
    );
  };

  console.log(`No watcher: a call takes ${shown((await timeCalls()).calls)}`);
  await reportLatency('1 watcher');

  const keys = Array.from({ length: WATCHERS }, (_, key) => `watched-${key}`);
  const addToAll = () => Promise.all(keys.map((key) => client.call(counter, key).add()));
  await addToAll();
  const before = await memory();
  let from = performance.now();
  const watches = await watchAll(keys);
  const openMs = performance.now() - from;
  const after = await memory();
  console.log(
    `${WATCHERS} watchers: open after ${openMs.toFixed(0)} ms, in ${mib(after.client - before.client)} of the client and ${mib(after.redis - before.redis)} of Redis`,
  );
  from = performance.now();
  const [heard] = await Promise.all([Promise.all(watches.map((watch) => watch.next())), addToAll()]);
  const right = heard.filter(({ value }) => value.count === 2).length;
  console.log(
    `${WATCHERS} watchers: ${right} heard of a call to their key within ${(performance.now() - from).toFixed(0)} ms`,
  );
  if (right !== WATCHERS) process.exitCode = 1;
  await reportLatency(`${WATCHERS} watchers`);
  await endAll(watches);

  const throughput = async (): Promise<number> => {
    const from = performance.now();
    for (let sent = 0; sent < MESSAGES; sent += 5000) {
      await Promise.all(Array.from({ length: 5000 }, (_, at) => client.call(counter, (sent + at) % BUSY_KEYS).add()));
    }
    return (1000 * MESSAGES) / (performance.now() - from);
  };
  await throughput();
  // The cases take turns, so that a drift in the machine's speed affects them alike.
  const rates = new Map([0, 1, WATCHERS].map((count) => [count, [] as number[]]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const [count, measured] of rates) {
      const others = await watchAll(keys.slice(0, count));
      measured.push(await throughput());
      await endAll(others);
    }
  }
  for (const [count, measured] of rates) {
    const range = `${Math.round(Math.min(...measured))} to ${Math.round(Math.max(...measured))}`;
    console.log(`${count} other keys watched: ${Math.round(quantile(measured, 0.5))} calls/s (${range})`);
  }

  await client.close();
  worker.kill('SIGKILL');
  await once(worker, 'exit');
  await redis.stop();
  await rm(checkpoints, { recursive: true, force: true });
}
