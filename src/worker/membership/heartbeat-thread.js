// The other half of heartbeat.ts. It is plain JavaScript because a thread starts without the main one's loaders.
import { parentPort } from 'node:worker_threads';

/**
 * @typedef {object} Renewal
 * @property {import('ioredis').RedisOptions} master
 * @property {string} source
 * @property {string[]} keys
 * @property {Uint8Array} args
 * @property {Int32Array} beats
 * @property {number} everyMs
 * @property {number} stallLimitMs
 */

/** @type {Map<number, () => void>} */
const stops = new Map();

parentPort?.on('message', (/** @type {{ id: number, renewal?: Renewal }} */ { id, renewal }) => {
  stops.get(id)?.();
  if (renewal) stops.set(id, renewDuringStalls(renewal));
  else stops.delete(id);
});

/**
 * @param {Renewal} renewal
 * @returns {() => void} Stops it.
 */
function renewDuringStalls({ master, source, keys, args, beats, everyMs, stallLimitMs }) {
  /** @type {import('ioredis').Redis | undefined} */
  let redis;
  let isStopped = false;
  let lastCount = Atomics.load(beats, 0);
  let lastBeatAt = performance.now();

  const timer = setInterval(async () => {
    const count = Atomics.load(beats, 0);
    if (count !== lastCount) {
      lastCount = count;
      lastBeatAt = performance.now();
    } else if (performance.now() - lastBeatAt < stallLimitMs) {
      // Most workers never stall, and need not pay for loading this.
      const { Redis } = await import('ioredis');
      if (isStopped) return;
      if (!redis || redis.status === 'end') {
        const options = { retryStrategy: () => null, connectTimeout: 4 * everyMs, socketTimeout: 4 * everyMs };
        redis = new Redis({ ...master, ...options, disableClientInfo: true, protocol: 2 }).on('error', () => {});
      }
      // A renewal that fails is followed by the next.
      redis.eval(source, keys.length, ...keys, Buffer.from(args)).catch(() => {});
    }
  }, everyMs);

  return () => {
    isStopped = true;
    clearInterval(timer);
    redis?.disconnect();
  };
}
