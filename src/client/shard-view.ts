import { setTimeout as sleep } from 'node:timers/promises';
import type { Link } from '../storage/redis/link.js';
import { inspect } from '../storage/redis/record.js';
import { type JobView, POLL_INTERVAL_MS } from './job-view.js';

/** A client's cached copy of one shard's job record. Nothing may be sent to the shard before `awaitRunning`. */
export class ShardView {
  readonly link: Link;
  /** Aborted when the job no longer has this shard, or the client is closed. */
  readonly signal: AbortSignal;
  history = '';
  /** The identity of the Redis server that the record was read from. */
  server = '';
  /** The number of the last completed checkpoint. */
  completed = 0;
  /** The history and the server together. It changes whenever acknowledged messages may have been lost. */
  incarnation = '';
  private generation: string | undefined;

  constructor(
    readonly job: JobView,
    readonly shard: number,
  ) {
    this.link = job.linkTo(shard);
    this.signal = job.layoutSignal;
  }

  /**
   * The incarnation that a script's reply is from. Call it at once, before the link can reconnect to another server.
   */
  incarnationOf(history: string): string {
    return `${history} ${this.link.server}`;
  }

  /** Waits until the shard runs as a part of the job that the home shard describes. */
  async awaitRunning(): Promise<void> {
    while (!(await this.refresh())) await sleep(POLL_INTERVAL_MS, undefined, { signal: this.signal });
  }

  private async refresh(): Promise<boolean> {
    const seen = await inspect(this.link, ['status', 'history', 'generation', 'completed']);
    const server = this.link.server!;
    // A new generation may have brought another definition, or another stored format.
    const hasNewGeneration = this.generation !== undefined && seen.generation !== this.generation;
    if (seen.status !== 'running' || seen.history !== this.job.history || hasNewGeneration) await this.job.refresh();
    this.signal.throwIfAborted();
    if (seen.status !== 'running' || seen.history !== this.job.history) return false;
    this.history = seen.history;
    this.generation = seen.generation;
    this.server = server;
    this.completed = seen.completed;
    this.incarnation = `${seen.history} ${server}`;
    return true;
  }
}
