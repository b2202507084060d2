import { type Client, connect, type Job, start, type Worker, type WorkerOptions } from 'keyloom';
import { onTestFinished } from 'vitest';
import { startRedis, type TestRedis, type TestRedisOptions } from './redis.js';
import { scratch } from './scratch.js';
import { testShards } from './shards.js';

/** A real Redis and a checkpoint folder for one test, with workers and clients in the test's own process. */
export interface Stage<R = TestRedis> {
  readonly redis: R;
  readonly checkpoints: string;
  /** What the workers have logged. */
  readonly logged: string[];
  start(app: Job, options?: WorkerOptions): Promise<Worker>;
  connect(app: Job | string, redis?: WorkerOptions['redis']): Promise<Client>;
}

/** Everything it starts is stopped when the test ends. */
export async function stage(redisOptions?: TestRedisOptions): Promise<Stage> {
  const redis = await startRedis(redisOptions);
  onTestFinished(redis.stop);
  return stageOn(redis);
}

/** A stage on a Redis of any layout that the caller starts and stops. */
export function stageOn<R extends { url: string }>(redis: R): Stage<R> {
  const checkpoints = scratch();
  const logged: string[] = [];
  const say = (message: string): void => void logged.push(message);
  const running: (() => Promise<void>)[] = [];
  onTestFinished(async ({ task }) => {
    await Promise.all(running.map((stop) => stop()));
    if (task.result?.state === 'fail') console.error(logged.join('\n'));
  });
  return {
    redis,
    checkpoints,
    logged,
    async start(app, options) {
      const worker = await start(app, {
        redis: redis.url,
        checkpoints,
        shards: testShards(app),
        log: { info: say, warn: say, error: say },
        ...options,
      });
      worker.stopped.catch((error) => say(`The worker failed: ${error.stack}`));
      running.push(() => worker.stop({ timeout: 100 }));
      return worker;
    },
    async connect(app, address = redis.url) {
      const client = await connect(typeof app === 'string' ? app : app.name, { redis: address });
      running.push(() => client.close());
      return client;
    },
  };
}
