import { totalmem } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapStatistics } from 'node:v8';
import { Worker } from 'node:worker_threads';
import { packForLua } from '../../base/encoding/lua-pack.js';
import { entryOf } from '../../base/log/log.js';
import type { CrashReport } from '../../storage/redis/crash-notes.js';
import type { Keys } from '../../storage/redis/keys.js';
import { encodeArgs, SCRIPTS } from '../../storage/redis/protocol.js';
import { script } from '../../storage/redis/scripts.js';
import type { Servers } from '../../storage/redis/servers.js';
import { isProcessDedicated } from '../crashes/dedicated-process.js';
import type { CrashReporter } from '../crashes/session-watch.js';
import { Vitals } from '../crashes/vitals.js';
import type { GuardedSession, ThreadRequest } from './heartbeat-thread.js';
import { HEARTBEAT_THREAD_URL } from './heartbeat-url.js';

/**
 * The thread stops renewing once the main thread has been blocked for this long, or for the longest handler timeout if
 * that is more.
 */
const MIN_STALL_LIMIT_MS = 60_000;
/** How often an idle main thread shows the watchdog that its event loop is running. */
const PULSE_MS = 250;
/** How long the main thread waits for a crash report to reach Redis. */
const REPORT_TIMEOUT_MS = 3000;
/**
 * Work is suspected of exhausting memory if the process grows by this much, or by a quarter of its limit, while it
 * runs.
 */
const SUSPICIOUS_GROWTH_BYTES = 256 * 1024 * 1024;

/** Starting a thread is expensive, so the workers of a process share one. The thread never keeps the process alive. */
class SharedThread {
  private static current: SharedThread | undefined;
  private readonly thread = new Worker(HEARTBEAT_THREAD_URL, { execArgv: [] });
  /** The error callback of each `Heartbeat` that uses the thread, by its id. */
  private readonly users = new Map<number, (error: unknown) => void>();
  private lastId = 0;

  static get(): SharedThread {
    SharedThread.current ??= new SharedThread();
    return SharedThread.current;
  }

  private constructor() {
    this.thread.unref();
    this.thread.on('error', (error) => {
      this.terminate();
      for (const onError of this.users.values()) onError(error);
    });
  }

  join(onError: (error: unknown) => void): number {
    this.users.set(++this.lastId, onError);
    return this.lastId;
  }

  post(id: number, request: ThreadRequest): void {
    if (this.users.has(id)) this.thread.postMessage({ id, request });
  }

  leave(id: number): void {
    this.post(id, { guard: undefined });
    if (this.users.delete(id) && this.users.size === 0) this.terminate();
  }

  private terminate(): void {
    if (SharedThread.current === this) SharedThread.current = undefined;
    void this.thread.terminate();
  }
}

/**
 * Renews a session from a second thread while a handler keeps the main thread busy. Otherwise a long computation would
 * lose its lease, start again on the next worker, and lose the lease there too. A killed or paused process renews
 * nothing. The thread also kills the worker if the job's code never returns, and sends crash reports to Redis.
 */
export class Heartbeat implements CrashReporter {
  readonly vitals = new Vitals();
  readonly stallLimitMs: number;
  private readonly thread = SharedThread.get();
  private readonly id: number;
  private readonly pulsing = setInterval(() => this.vitals.pulse(), PULSE_MS).unref();
  private readonly unwatchLogin: () => void;
  private session: string | undefined;
  private isWatching = false;
  private lastReportNumber = 0;

  constructor(
    private readonly servers: Servers,
    private readonly keys: Keys,
    private readonly leaseMs: number,
    longestTimeoutMs: number,
    onError: (error: unknown) => void,
  ) {
    this.stallLimitMs = Math.max(MIN_STALL_LIMIT_MS, longestTimeoutMs);
    this.id = this.thread.join(onError);
    // A dedicated process always counts as running the job's code, so any long block kills it.
    if (isProcessDedicated()) this.vitals.addBusy(1);
    this.unwatchLogin = servers.login.watch(() => this.updateThread());
  }

  /**
   * Sets the session to keep alive, or none. The thread keeps to the current master, since a failover ends the session.
   */
  guard(session: string | undefined): void {
    this.session = session;
    this.isWatching = false;
    this.updateThread();
  }

  /** Tells the thread that the main thread has renewed the session itself. */
  beat(): void {
    this.vitals.beat();
  }

  async watch(isWatching: boolean): Promise<void> {
    this.isWatching = isWatching;
    this.updateThread();
    if (!isWatching) return;
    // An empty report makes the thread connect in advance: a dying worker would have no time for that.
    const number = this.send(undefined, false);
    const deadline = performance.now() + REPORT_TIMEOUT_MS;
    while (this.vitals.stored < number && performance.now() < deadline) await sleep(5);
  }

  report(report: CrashReport | undefined, endsSession: boolean): boolean {
    return this.vitals.awaitStored(this.send(report, endsSession), REPORT_TIMEOUT_MS);
  }

  close(): void {
    clearInterval(this.pulsing);
    this.unwatchLogin();
    this.thread.leave(this.id);
  }

  /** Hands a report to the thread, and returns the number under which `vitals` will show it as stored. */
  private send(report: CrashReport | undefined, endsSession: boolean): number {
    this.thread.post(this.id, { report, endsSession, number: ++this.lastReportNumber });
    return this.lastReportNumber;
  }

  private updateThread(): void {
    this.thread.post(this.id, { guard: this.session === undefined ? undefined : this.describe(this.session) });
  }

  private describe(session: string): GuardedSession {
    const { servers, keys, leaseMs, stallLimitMs, isWatching } = this;
    const { host, port, username, password, db, tls } = servers.optionsFor(keys.job);
    const memoryBytes = Math.min(getHeapStatistics().heap_size_limit, process.constrainedMemory() || totalmem());
    const stalled = "The job's code has blocked this worker for too long, so it ends. The next finds the record.";
    return {
      master: { host, port, username, password, db, tls },
      scripts: { renew: script('renew').source, report: script('crash-report').source },
      reportArguments: SCRIPTS['crash-report'].plainArgs.names as GuardedSession['reportArguments'],
      keys: servers.scriptKeys(keys.job),
      args: packForLua(encodeArgs('renew', { session, leaseMs })),
      memory: this.vitals.memory,
      everyMs: leaseMs / 6,
      watchdog: {
        stallLimitMs,
        isWatching,
        memoryGrowthBytes: Math.min(SUSPICIOUS_GROWTH_BYTES, memoryBytes / 4),
        mayKill: !isDebugged(),
        stallEntry: entryOf('error', [stalled], undefined, '$TIME'),
      },
    };
  }
}

function isDebugged(): boolean {
  return process.features.inspector && process.getBuiltinModule('node:inspector').url() !== undefined;
}
