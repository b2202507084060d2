// The other half of heartbeat.ts. It is plain JavaScript because a thread starts without the main one's loaders.
import { parentPort } from 'node:worker_threads';
import { Vitals } from '../crashes/vitals.js';
import { Watchdog } from '../crashes/watchdog.js';

/** @typedef {import('../../storage/redis/crash-notes.js').CrashReport} CrashReport */

/**
 * @typedef {object} Guard One session to look after.
 * @property {import('ioredis').RedisOptions} master
 * @property {{ renew: string, report: string }} scripts
 * @property {string[]} keys
 * @property {Uint8Array} args
 * @property {SharedArrayBuffer} memory
 * @property {number} everyMs
 * @property {import('../crashes/watchdog.js').WatchdogSetup} watchdog
 */

/**
 * @typedef {{ guard: Guard | undefined } | { report: CrashReport | undefined, endsSession: boolean, number: number }} Order
 */

/** How long a command may take, including the connection. */
const MIN_PATIENCE_MS = 1000;

/** @type {Map<number, { stop(): void, watchdog: Watchdog, vitals: Vitals }>} */
const guards = new Map();

parentPort?.on('message', async (/** @type {{ id: number, order: Order }} */ { id, order }) => {
  const guarding = guards.get(id);
  if ('number' in order) {
    await guarding?.watchdog.report(order.report, order.endsSession);
    guarding?.vitals.markStored(order.number);
    return;
  }
  guarding?.stop();
  if (order.guard) guards.set(id, startGuarding(order.guard));
  else guards.delete(id);
});

/** @param {Guard} guard */
function startGuarding({ master, scripts, keys, args, memory, everyMs, watchdog: setup }) {
  /** @type {import('ioredis').Redis | undefined} */
  let redis;
  let isStopped = false;

  /**
   * A failure is ignored: a renewal is followed by the next, and a lost report costs one more crash.
   * @param {string} source
   * @param {string[]} more
   */
  async function run(source, ...more) {
    // Most workers never stall, and need not pay for loading this.
    const { Redis } = await import('ioredis');
    if (isStopped) return;
    if (!redis || redis.status === 'end') {
      const patienceMs = Math.max(4 * everyMs, MIN_PATIENCE_MS);
      const options = { retryStrategy: () => null, connectTimeout: patienceMs, socketTimeout: patienceMs };
      redis = new Redis({ ...master, ...options, disableClientInfo: true, protocol: 2 }).on('error', () => {});
    }
    const connection = redis;
    // The next connection logs in anew, in case this one's credentials have expired.
    await connection
      .eval(source, keys.length, ...keys, Buffer.from(args), ...more)
      .catch(() => connection.disconnect());
  }

  const vitals = new Vitals(memory);
  const watchdog = new Watchdog(vitals, setup, (report, endsSession) =>
    run(scripts.report, report ? JSON.stringify(report) : '', endsSession ? '1' : '0'),
  );
  let { beats } = vitals;
  let lastBeatAt = performance.now();
  const timer = setInterval(() => {
    if (vitals.beats !== beats) {
      beats = vitals.beats;
      lastBeatAt = performance.now();
    } else if (performance.now() - lastBeatAt < setup.stallLimitMs) {
      void run(scripts.renew);
    }
  }, everyMs);

  const stop = () => {
    clearInterval(timer);
    void watchdog.stop().then(() => {
      isStopped = true;
      redis?.disconnect();
    });
  };
  return { stop, watchdog, vitals };
}
