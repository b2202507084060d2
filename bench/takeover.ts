// How long a key goes unserved when its worker is killed or told to stop, with default settings and three workers.
// Usage: npm run bench:takeover
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, connect, job, start } from 'keyloom';
import { startRedis } from '../test/support/redis.js';
import { tether } from '../test/support/tether.js';

const ROUNDS = 5;
const probe = actor('probe', { handlers: { owner: () => process.pid } });

if (process.send) {
  const worker = await start(job('takeover', { actors: [probe] }), {
    redis: process.argv[2],
    checkpoints: process.argv[3],
  });
  process.once('SIGTERM', () => worker.stop().then(() => process.disconnect()));
  process.send('started');
} else {
  const redis = await startRedis();
  const checkpoints = await mkdtemp(join(tmpdir(), 'keyloom-bench-'));
  const workers: ChildProcess[] = [];
  const add = async (): Promise<void> => {
    workers.push(tether(fork(import.meta.filename, [redis.url, checkpoints])));
    await once(workers.at(-1)!, 'message');
  };
  await add();
  const client = await connect('takeover', { redis: redis.url });
  const owners = () => Promise.all(Array.from({ length: 500 }, (_, key) => client.call(probe, key).owner()));

  for (const signal of ['SIGKILL', 'SIGTERM'] as const) {
    const seconds: string[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      while (workers.length < 3) await add();
      while (new Set(await owners()).size < 3) await sleep(100);
      await sleep(500);
      // The oldest worker is the coordinator at first, so that role has to move too.
      const victim = workers.shift()!;
      const from = performance.now();
      victim.kill(signal);
      while ((await owners()).includes(victim.pid!));
      seconds.push(((performance.now() - from) / 1000).toFixed(2));
    }
    console.log(`${signal}: all keys were served by other workers after ${seconds.join(', ')} s`);
  }
  await client.close();
  await Promise.all(workers.map((worker) => worker.kill('SIGKILL') && once(worker, 'exit')));
  await redis.stop();
  await rm(checkpoints, { recursive: true, force: true });
}
