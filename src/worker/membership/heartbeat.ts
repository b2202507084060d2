import { totalmem } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapStatistics } from 'node:v8';
import { Worker } from 'node:worker_threads';
import { packForLua } from '../../base/encoding/lua-pack.js';
import { entryOf } from '../../base/log/log.js';
import type { CrashReport } from '../../storage/redis/crash-notes.js';
import type { Keys } from '../../storage/redis/keys.js';
import { script } from '../../storage/redis/scripts.js';
import type { Servers } from '../../storage/redis/servers.js';
import { isProcessDedicated } from '../crashes/dedicated.js';
import type { Reporter } from '../crashes/session-watch.js';
import { Vitals } from '../crashes/vitals.js';
import type { Guard, Order } from './heartbeat-thread.js';

/** A worker whose main thread is stuck for longer than this, or than its longest handler timeout, is given up. */
const MIN_STALL_LIMIT_MS = 60_000;
const PULSE_MS = 250;
const REPORT_PATIENCE_MS = 3000;
/** Work is suspected of exhausting memory once the process has grown under it by this much, or by a quarter of what it may take. */
const MAX_INNOCENT_GROWTH_BYTES = 256 * 1024 * 1024;

/** A thread is dear to start, so the workers of a process share one. It never keeps the process alive. */
class SharedThread {
  private static current: SharedThread | undefined;
  private readonly thread = new Worker(new URL('./heartbeat-thread.js', import.meta.url), { execArgv: [] });
  private readonly users = new Map<number, (error: unknown) => void>();
  private lastId = 0;

  static get(): SharedThread {
    SharedThread.current ??= new SharedThread();
    return SharedThread.current;
  }

  private constructor() {
    this.thread.unref();
    this.thread.on('error', (error) => {
      this.retire();
      for (const onError of this.users.values()) onError(error);
    });
  }

  join(onError: (error: unknown) => void): number {
    this.users.set(++this.lastId, onError);
    return this.lastId;
  }

  order(id: number, order: Order): void {
    if (this.users.has(id)) this.thread.postMessage({ id, order });
  }

  leave(id: number): void {
    this.order(id, { guard: undefined });
    if (this.users.delete(id) && this.users.size === 0) this.retire();
  }

  private retire(): void {
    if (SharedThread.current === this) SharedThread.current = undefined;
    void this.thread.terminate();
  }
}

/**
 * Renews a session from a second thread while a handler keeps the main one busy. Otherwise a long computation would
 * lose its lease, start again on the next worker, and lose that one too. A killed or paused process renews nothing.
 * The thread also ends a worker whose job's code never returns, and carries crash reports to Redis.
 */
export class Heartbeat implements Reporter {
  readonly vitals = new Vitals();
  readonly stallLimitMs: number;
  private readonly thread = SharedThread.get();
  private readonly id: number;
  private readonly pulsing = setInterval(() => this.vitals.pulse(), PULSE_MS).unref();
  private readonly forgetLogin: () => void;
  private session: string | undefined;
  private isWatching = false;
  private reports = 0;

  constructor(
    private readonly servers: Servers,
    private readonly keys: Keys,
    private readonly leaseMs: number,
    longestTimeoutMs: number,
    onError: (error: unknown) => void,
  ) {
    this.stallLimitMs = Math.max(MIN_STALL_LIMIT_MS, longestTimeoutMs);
    this.id = this.thread.join(onError);
    if (isProcessDedicated()) this.vitals.addBusy(1);
    this.forgetLogin = servers.login.watch(() => this.tellThread());
  }

  /** Names the session to keep alive, or none. A session never outlasts its master, which is the present one. */
  guard(session: string | undefined): void {
    this.session = session;
    this.isWatching = false;
    this.tellThread();
  }

  /** The main thread has renewed the session itself. */
  beat(): void {
    this.vitals.beat();
  }

  async watch(isWatching: boolean): Promise<void> {
    this.isWatching = isWatching;
    this.tellThread();
    if (!isWatching) return;
    // An empty report makes the thread connect, for which a dying worker would have no time.
    const number = this.send(undefined, false);
    const deadline = performance.now() + REPORT_PATIENCE_MS;
    while (this.vitals.stored < number && performance.now() < deadline) await sleep(5);
  }

  report(report: CrashReport | undefined, endsSession: boolean): boolean {
    return this.vitals.awaitStored(this.send(report, endsSession), REPORT_PATIENCE_MS);
  }

  close(): void {
    clearInterval(this.pulsing);
    this.forgetLogin();
    this.thread.leave(this.id);
  }

  private send(report: CrashReport | undefined, endsSession: boolean): number {
    this.thread.order(this.id, { report, endsSession, number: ++this.reports });
    return this.reports;
  }

  private tellThread(): void {
    this.thread.order(this.id, { guard: this.session === undefined ? undefined : this.guardOf(this.session) });
  }

  private guardOf(session: string): Guard {
    const { servers, keys, leaseMs, stallLimitMs, isWatching } = this;
    const { host, port, username, password, db, tls } = servers.optionsFor(keys.job);
    const memoryBytes = Math.min(getHeapStatistics().heap_size_limit, process.constrainedMemory() || totalmem());
    const stalled = "The job's code has blocked this worker for too long, so it ends. The next finds the record.";
    return {
      master: { host, port, username, password, db, tls },
      scripts: { renew: script('renew').source, report: script('crash-report').source },
      keys: servers.scriptKeys(keys.job),
      args: packForLua([session, leaseMs]),
      memory: this.vitals.memory,
      everyMs: leaseMs / 6,
      watchdog: {
        stallLimitMs,
        isWatching,
        memoryGrowthBytes: Math.min(MAX_INNOCENT_GROWTH_BYTES, memoryBytes / 4),
        mayKill: !isDebugged(),
        stallEntry: entryOf('error', [stalled], undefined, '$TIME'),
      },
    };
  }
}

function isDebugged(): boolean {
  return process.features.inspector && process.getBuiltinModule('node:inspector').url() !== undefined;
}
