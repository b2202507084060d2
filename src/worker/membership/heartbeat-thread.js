// The program of the heartbeat thread, which heartbeat.ts starts. For each worker of the process it renews the session
// while the main thread does not, and runs a watchdog. It is plain JavaScript, because a thread starts without the main
// thread's loaders, and the build inlines it, so it must import no package.
import { parentPort } from 'node:worker_threads';
import { Vitals } from '../crashes/vitals.js';
import { Watchdog } from '../crashes/watchdog.js';
import { HeartbeatConnection } from './heartbeat-connection.js';

/** @typedef {import('../../storage/redis/crash-notes.js').CrashReport} CrashReport */

/**
 * @typedef {object} GuardedSession A session to keep alive and to watch.
 * @property {import('../../storage/redis/address.js').ConnectionSettings} master The master of the job's home shard.
 * @property {{ renew: string, report: string }} scripts The Lua that renews the session, and that stores a crash
 *   report.
 * @property {readonly ('report' | 'endsSession')[]} reportArguments The order of the report script's further arguments.
 * @property {string[]} keys The `KEYS` of both scripts.
 * @property {Uint8Array} args The packed first argument of both scripts.
 * @property {SharedArrayBuffer} memory The memory of the worker's `Vitals`.
 * @property {number} everyMs How often to check whether the main thread has renewed the session.
 * @property {import('../crashes/watchdog.js').WatchdogSetup} watchdog
 */

/**
 * What the main thread sends: a worker's session from now on (`undefined` for none), or a numbered crash report.
 * @typedef {{ guard: GuardedSession | undefined }
 *   | { report: CrashReport | undefined, endsSession: boolean, number: number }} ThreadRequest
 */

/** The least time that a command is given, including the time to connect. */
const MIN_COMMAND_TIMEOUT_MS = 1000;

/** By the id of the worker's `Heartbeat`. @type {Map<number, { stop(): void, watchdog: Watchdog, vitals: Vitals }>} */
const guards = new Map();

parentPort?.on('message', async (/** @type {{ id: number, request: ThreadRequest }} */ { id, request }) => {
  const guard = guards.get(id);
  if ('number' in request) {
    await guard?.watchdog.report(request.report, request.endsSession);
    guard?.vitals.markStored(request.number);
    return;
  }
  guard?.stop();
  if (request.guard) guards.set(id, startGuarding(request.guard));
  else guards.delete(id);
});

/** @param {GuardedSession} session */
function startGuarding({ master, scripts, reportArguments, keys, args, memory, everyMs, watchdog: setup }) {
  /** Opened on first use, since most workers never stall. @type {HeartbeatConnection | undefined} */
  let connection;
  let isStopped = false;

  /**
   * Runs a script and ignores a failure: another renewal follows a lost one, and a lost report costs one more crash.
   * A failure closes the connection, so the next script logs in again.
   * @param {string} source
   * @param {string[]} moreArgs
   */
  async function run(source, ...moreArgs) {
    if (isStopped) return;
    try {
      if (!connection || connection.isClosed) {
        connection = new HeartbeatConnection(master, Math.max(4 * everyMs, MIN_COMMAND_TIMEOUT_MS));
      }
    } catch {
      // TLS throws at once if a certificate and its key were read in the middle of their renewal.
      return;
    }
    await connection.eval(source, keys, [args, ...moreArgs]);
  }

  const vitals = new Vitals(memory);
  const watchdog = new Watchdog(vitals, setup, (report, endsSession) => {
    const values = { report: report ? JSON.stringify(report) : '', endsSession: endsSession ? '1' : '0' };
    return run(scripts.report, ...reportArguments.map((name) => values[name]));
  });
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
      connection?.close();
    });
  };
  return { stop, watchdog, vitals };
}
