import { Worker } from 'node:worker_threads';
import { packForLua } from '../../encoding/lua-pack.js';
import type { Keys } from '../../redis/keys.js';
import { script } from '../../redis/scripts.js';
import type { Servers } from '../../redis/servers.js';
import type { Renewal } from './heartbeat-thread.js';

/** A worker whose main thread is stuck for longer than this, or than its longest handler timeout, loses its leases. */
const MIN_STALL_LIMIT_MS = 60_000;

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

  order(id: number, renewal: Renewal | undefined): void {
    if (this.users.has(id)) this.thread.postMessage({ id, renewal });
  }

  leave(id: number): void {
    this.order(id, undefined);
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
 */
export class Heartbeat {
  private readonly beats = new Int32Array(new SharedArrayBuffer(4));
  private readonly thread = SharedThread.get();
  private readonly id: number;

  constructor(
    private readonly servers: Servers,
    private readonly keys: Keys,
    private readonly leaseMs: number,
    private readonly longestTimeoutMs: number,
    onError: (error: unknown) => void,
  ) {
    this.id = this.thread.join(onError);
  }

  /** Names the session to keep alive, or none. A session never outlasts its master, which is the present one. */
  guard(session: string | undefined): void {
    this.thread.order(this.id, session === undefined ? undefined : this.renewalOf(session));
  }

  /** The main thread has renewed the session itself. */
  beat(): void {
    Atomics.add(this.beats, 0, 1);
  }

  close(): void {
    this.thread.leave(this.id);
  }

  private renewalOf(session: string): Renewal {
    const { servers, keys, leaseMs } = this;
    const { host, port, username, password, db, tls } = servers.optionsFor(keys.job);
    return {
      master: { host, port, username, password, db, tls },
      source: script('renew').source,
      keys: servers.scriptKeys(keys.job),
      args: packForLua([session, leaseMs]),
      beats: this.beats,
      everyMs: leaseMs / 6,
      stallLimitMs: Math.max(MIN_STALL_LIMIT_MS, this.longestTimeoutMs),
    };
  }
}
