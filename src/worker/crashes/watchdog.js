// Runs in the heartbeat thread, and reports the two kinds of crash that the main thread cannot report itself.
// - A stall: the pulse counter in `Vitals` has stood still for longer than the running work may block. The watchdog
//   reports the suspect (the work that is running), ends the session and kills the process.
// - Running out of memory: no code runs after that, so the watchdog reports a suspect in advance, as soon as the
//   process has grown too much while it ran, and withdraws the report if the process survives.
import { writeSync } from 'node:fs';

/** @typedef {import('../../storage/redis/crash-notes.js').CrashReport} CrashReport */

/**
 * @typedef {object} WatchdogSetup
 * @property {number} stallLimitMs How long the job's code may block the main thread when no suspect is known.
 * @property {boolean} isWatching Whether the main thread publishes the suspect in `Vitals`.
 * @property {number} memoryGrowthBytes Work during which the process grows by this much is blamed if the process dies.
 * @property {boolean} mayKill False while a debugger may have paused the main thread.
 * @property {string} stallEntry The log entry to write before the process is killed, with `$TIME` for the time.
 */

const IDLE_TICK_MS = 500;
const WATCHING_TICK_MS = 10;
/** A memory report is withdrawn once its suspect has not been seen running for this long. */
const FORGET_GROWTH_MS = 500;
/**
 * The main thread reports a `sudden` death in advance, before it starts suspect work. That report is withdrawn once the
 * work has blocked for this long, so that a slow handler is not blamed when the process is killed from outside.
 */
const SUDDEN_MS = 100;

export class Watchdog {
  /** The report that Redis holds, and that will count if the worker dies. @type {CrashReport | undefined} */
  #storedReport;
  /**
   * By suspect: how much the process has grown while it ran, and when it last ran.
   * @type {Map<string, { bytes: number, at: number }>}
   */
  #growth = new Map();
  #rss = 0;
  #pulses = 0;
  #stalledMs = 0;
  #tickedAt = performance.now();
  #isEnding = false;
  #vitals;
  #setup;
  #send;
  #timer;

  /**
   * @param {import('./vitals.js').Vitals} vitals
   * @param {WatchdogSetup} setup
   * @param {(report: CrashReport | undefined, endsSession: boolean) => Promise<void>} send Never rejects.
   */
  constructor(vitals, setup, send) {
    this.#vitals = vitals;
    this.#setup = setup;
    this.#send = send;
    const tickMs = setup.isWatching ? WATCHING_TICK_MS : IDLE_TICK_MS;
    if (setup.isWatching) this.#rss = process.memoryUsage.rss();
    this.#timer = setInterval(() => this.#tick(), tickMs);
  }

  /**
   * Replaces the report in Redis.
   * @param {CrashReport | undefined} report `undefined` withdraws it.
   * @param {boolean} [isLast] Also ends the session. Later reports are ignored.
   */
  async report(report, isLast = false) {
    if (this.#isEnding) return;
    this.#isEnding = isLast;
    this.#storedReport = report;
    await this.#send(report, isLast);
  }

  async stop() {
    clearInterval(this.#timer);
    if (this.#storedReport) await this.report(undefined);
  }

  #tick() {
    const now = performance.now();
    // Time in which the whole process was paused, or its machine asleep, does not count as a stall.
    const elapsedMs = Math.min(now - this.#tickedAt, 2 * IDLE_TICK_MS);
    this.#tickedAt = now;
    const { pulses, isBusy } = this.#vitals;
    this.#stalledMs = pulses === this.#pulses ? this.#stalledMs + elapsedMs : 0;
    this.#pulses = pulses;

    const { isWatching, stallLimitMs, mayKill } = this.#setup;
    const running = isWatching ? this.#vitals.readSuspect() : undefined;
    if (isWatching) this.#trackMemory(running?.suspect, now);
    if (this.#storedReport?.cause === 'sudden' && this.#stalledMs >= SUDDEN_MS) void this.report(undefined);
    const limitMs = running?.limitMs ?? (isBusy ? stallLimitMs : Infinity);
    if (mayKill && this.#stalledMs >= limitMs) void this.#kill(running?.suspect);
  }

  /**
   * Charges the change in resident memory since the last tick to the suspect, and sends or withdraws a memory report.
   * @param {string | undefined} suspect
   * @param {number} now
   */
  #trackMemory(suspect, now) {
    const rss = process.memoryUsage.rss();
    if (suspect !== undefined) {
      const bytes = Math.max(0, (this.#growth.get(suspect)?.bytes ?? 0) + rss - this.#rss);
      this.#growth.set(suspect, { bytes, at: now });
      const isReported = this.#storedReport?.cause === 'memory' && this.#storedReport.suspect === suspect;
      if (bytes >= this.#setup.memoryGrowthBytes && !isReported) void this.report({ cause: 'memory', suspect });
    }
    this.#rss = rss;
    for (const [earlier, { at }] of this.#growth) {
      if (now - at < FORGET_GROWTH_MS) continue;
      this.#growth.delete(earlier);
      if (this.#storedReport?.cause === 'memory' && this.#storedReport.suspect === earlier) void this.report(undefined);
    }
  }

  /**
   * A blocked main thread runs no signal handler and no exit hook, so only SIGKILL ends it.
   * @param {string | undefined} suspect
   */
  async #kill(suspect) {
    clearInterval(this.#timer);
    await this.report({ cause: 'stall', suspect }, true);
    try {
      writeSync(2, this.#setup.stallEntry.replace('$TIME', new Date().toISOString()));
    } finally {
      process.kill(process.pid, 'SIGKILL');
    }
  }
}
