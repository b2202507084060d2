// Runs in the heartbeat thread, and reports the crashes that the main thread cannot: a stall, and running out of memory.
import { writeSync } from 'node:fs';

/** @typedef {import('../../storage/redis/crash-notes.js').CrashReport} CrashReport */

/**
 * @typedef {object} WatchdogSetup
 * @property {number} stallLimitMs How long the job's code may block the main thread when no suspect is known.
 * @property {boolean} isWatching Whether the main thread says what it runs.
 * @property {number} memoryGrowthBytes Work during which the process grows by this much is blamed if the process dies.
 * @property {boolean} mayKill False while a debugger may be what holds the main thread.
 * @property {string} stallEntry The log entry to write before the process is killed.
 */

const IDLE_TICK_MS = 500;
const WATCHING_TICK_MS = 10;
/** A report of growth is taken back once its work has not been seen running for this long. */
const FORGET_GROWTH_MS = 500;
/** A report of a sudden death is taken back once its work has run this long, so that a kill blames no slow handler. */
const SUDDEN_MS = 100;

export class Watchdog {
  /** What Redis has been told about this worker, in case it dies now. @type {CrashReport | undefined} */
  #standing;
  /** By suspect: how much the process has grown while it ran, and when it last did. @type {Map<string, { bytes: number, at: number }>} */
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
   * @param {CrashReport | undefined} report
   * @param {boolean} [isLast]
   */
  async report(report, isLast = false) {
    if (this.#isEnding) return;
    this.#isEnding = isLast;
    this.#standing = report;
    await this.#send(report, isLast);
  }

  async stop() {
    clearInterval(this.#timer);
    if (this.#standing) await this.report(undefined);
  }

  #tick() {
    const now = performance.now();
    // Time in which the whole process was paused, or its machine asleep, is no stall.
    const elapsedMs = Math.min(now - this.#tickedAt, 2 * IDLE_TICK_MS);
    this.#tickedAt = now;
    const { pulses, isBusy } = this.#vitals;
    this.#stalledMs = pulses === this.#pulses ? this.#stalledMs + elapsedMs : 0;
    this.#pulses = pulses;

    const { isWatching, stallLimitMs, mayKill } = this.#setup;
    const running = isWatching ? this.#vitals.readSuspect() : undefined;
    if (isWatching) this.#followMemory(running?.suspect, now);
    if (this.#standing?.cause === 'sudden' && this.#stalledMs >= SUDDEN_MS) void this.report(undefined);
    const limitMs = running?.limitMs ?? (isBusy ? stallLimitMs : Infinity);
    if (mayKill && this.#stalledMs >= limitMs) void this.#kill(running?.suspect);
  }

  /**
   * Nothing runs once the heap is exhausted, so the report is sent beforehand, and taken back if the worker lives.
   * @param {string | undefined} suspect
   * @param {number} now
   */
  #followMemory(suspect, now) {
    const rss = process.memoryUsage.rss();
    if (suspect !== undefined) {
      const bytes = Math.max(0, (this.#growth.get(suspect)?.bytes ?? 0) + rss - this.#rss);
      this.#growth.set(suspect, { bytes, at: now });
      const isReported = this.#standing?.cause === 'memory' && this.#standing.suspect === suspect;
      if (bytes >= this.#setup.memoryGrowthBytes && !isReported) void this.report({ cause: 'memory', suspect });
    }
    this.#rss = rss;
    for (const [earlier, { at }] of this.#growth) {
      if (now - at < FORGET_GROWTH_MS) continue;
      this.#growth.delete(earlier);
      if (this.#standing?.cause === 'memory' && this.#standing.suspect === earlier) void this.report(undefined);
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
