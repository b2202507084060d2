import { Worker } from 'node:worker_threads';
import { packForLua } from '../encoding/lua-pack.js';
import type { Access } from '../redis/address.js';
import type { Keys } from '../redis/keys.js';
import { script } from '../redis/scripts.js';
import type { Servers } from '../redis/servers.js';

/** A worker whose main thread is stuck for longer than this, or than its longest handler timeout, loses its leases. */
const MIN_STALL_LIMIT_MS = 60_000;

/**
 * Renews a session from a second thread while a handler keeps the main one busy. Otherwise a long computation would
 * lose its lease, start again on the next worker, and lose that one too. A killed or paused process renews nothing.
 */
export class Heartbeat {
  private readonly beats = new Int32Array(new SharedArrayBuffer(4));
  private readonly thread: Worker;

  constructor(
    private readonly servers: Servers,
    private readonly keys: Keys,
    private readonly leaseMs: number,
    longestTimeoutMs: number,
    onError: (error: unknown) => void,
  ) {
    const workerData = {
      keys: servers.scriptKeys(keys.job),
      source: script('renew').source,
      beats: this.beats,
      everyMs: leaseMs / 6,
      stallLimitMs: Math.max(MIN_STALL_LIMIT_MS, longestTimeoutMs),
    };
    this.thread = new Worker(new URL('./heartbeat-thread.js', import.meta.url), { workerData, execArgv: [] });
    this.thread.on('error', onError).unref();
  }

  /** Names the session to keep alive, or none. A session never outlasts its master, which is the present one. */
  guard(session: string | undefined): void {
    this.thread.postMessage(session === undefined ? undefined : this.renewalOf(session));
  }

  /** The main thread has renewed the session itself. */
  beat(): void {
    Atomics.add(this.beats, 0, 1);
  }

  async close(): Promise<void> {
    await this.thread.terminate();
  }

  private renewalOf(session: string): { master: Access; args: Buffer } {
    const { host, port, username, password, db, tls } = this.servers.optionsFor(this.keys.job);
    return { master: { host, port, username, password, db, tls }, args: packForLua([session, this.leaseMs]) };
  }
}
