import { setTimeout as sleep } from 'node:timers/promises';
import type { Link } from '../storage/redis/link.js';
import { inspect } from '../storage/redis/record.js';
import { type JobView, LOOK_AGAIN_MS } from './job-view.js';

/** What a client last saw of one shard of its job. Until the first look, nothing may be sent there. */
export class ShardView {
  readonly link: Link;
  /** Aborted when the job no longer has this shard, or the client is closed. */
  readonly signal: AbortSignal;
  history = '';
  server = '';
  completed = 0;
  /** Changes whenever messages that were acknowledged may have been lost. */
  stateId = '';
  private generation: string | undefined;

  constructor(
    readonly job: JobView,
    readonly shard: number,
  ) {
    this.link = job.linkTo(shard);
    this.signal = job.whileArranged;
  }

  /** For an answer that has just come over the link. */
  stateIdOf(history: string): string {
    return `${history} ${this.link.server}`;
  }

  /** Waits until the shard runs as a part of the job that the home shard describes. */
  async awaitRunning(): Promise<void> {
    while (!(await this.look())) await sleep(LOOK_AGAIN_MS, undefined, { signal: this.signal });
  }

  private async look(): Promise<boolean> {
    const seen = await inspect(this.link, ['status', 'history', 'generation', 'completed']);
    const server = this.link.server!;
    // A new generation may have brought another definition, or another stored format.
    const isRenewed = this.generation !== undefined && seen.generation !== this.generation;
    if (seen.status !== 'running' || seen.history !== this.job.history || isRenewed) await this.job.look();
    this.signal.throwIfAborted();
    if (seen.status !== 'running' || seen.history !== this.job.history) return false;
    this.history = seen.history;
    this.generation = seen.generation;
    this.server = server;
    this.completed = seen.completed;
    this.stateId = `${seen.history} ${server}`;
    return true;
  }
}
