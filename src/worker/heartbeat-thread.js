// The other half of heartbeat.ts. It is plain JavaScript because a thread starts without the main one's loaders.
import { parentPort, workerData } from 'node:worker_threads';

/** @type {{ keys: string[], source: string, beats: Int32Array, everyMs: number, stallLimitMs: number }} */
const { keys, source, beats, everyMs, stallLimitMs } = workerData;

/** @typedef {{ master: import('ioredis').RedisOptions, args: Uint8Array }} Renewal */
/** @type {Renewal | undefined} */
let renewal;
/** @type {import('ioredis').Redis | undefined} */
let redis;
let lastCount = 0;
let lastBeatAt = performance.now();

parentPort?.on('message', (/** @type {Renewal | undefined} */ message) => {
  renewal = message;
  redis?.disconnect();
  redis = undefined;
  lastBeatAt = performance.now();
});

setInterval(async () => {
  const count = Atomics.load(beats, 0);
  if (count !== lastCount) {
    lastCount = count;
    lastBeatAt = performance.now();
  } else if (renewal && performance.now() - lastBeatAt < stallLimitMs) {
    // Most workers never stall, and need not pay for loading this.
    const { Redis } = await import('ioredis');
    if (!renewal) return;
    if (!redis || redis.status === 'end') {
      const options = { retryStrategy: () => null, connectTimeout: 4 * everyMs, socketTimeout: 4 * everyMs };
      redis = new Redis({ ...renewal.master, ...options, disableClientInfo: true, protocol: 2 }).on('error', () => {});
    }
    // A renewal that fails is followed by the next.
    redis.eval(source, keys.length, ...keys, Buffer.from(renewal.args)).catch(() => {});
  }
}, everyMs);
