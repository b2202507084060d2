import { setTimeout as sleep } from 'node:timers/promises';
import { childOf, unlessAborted } from '../base/async/signal.js';
import { Fenced } from '../storage/redis/link.js';
import { type Inspected, inspect } from '../storage/redis/record.js';
import { type JobView, POLL_INTERVAL_MS } from './job-view.js';

const FIELDS = ['status', 'generation', 'completed', 'purged'] as const;

/** Fields of one shard's job record, and the identity of the Redis server that they were read from. */
export type WatchedRecord = Inspected<(typeof FIELDS)[number]> & { server: string | undefined };

/** For each client, the read that has not begun yet, which all its watches share. */
const nextReads = new WeakMap<JobView, Promise<WatchedRecord[]>>();

/**
 * Polls all shards during work that a restore or a failover would undo in part. Its signal aborts with `Fenced` as soon
 * as Redis may have gone back in time.
 */
export class GenerationWatch {
  /** How many workers the job had at the last read. */
  workers: number | undefined;
  private readonly ending: AbortController;
  private first: WatchedRecord[] | undefined;

  constructor(
    private readonly job: JobView,
    signal: AbortSignal,
  ) {
    this.ending = childOf(signal);
  }

  get signal(): AbortSignal {
    return this.ending.signal;
  }

  /** Runs `work` once, and rejects with `Fenced` unless the job ran in one generation from before it until after it. */
  async run(work: () => Promise<void>): Promise<void> {
    try {
      await this.read(0);
      this.until(() => false).catch((error: unknown) => this.ending.abort(error));
      await unlessAborted(work(), this.signal);
      await this.read(0);
    } finally {
      this.ending.abort();
    }
  }

  /** Polls until the shards' records meet `condition`. */
  async until(condition: (records: WatchedRecord[]) => boolean): Promise<void> {
    while (!condition(await this.read(POLL_INTERVAL_MS)));
  }

  private async read(afterMs: number): Promise<WatchedRecord[]> {
    if (afterMs > 0) await unlessAborted(sleep(afterMs), this.signal);
    const records = await unlessAborted(sharedRead(this.job), this.signal);
    this.first ??= records;
    this.workers = records[0]!.workers;
    const isSame = ({ status, generation, server }: WatchedRecord, shard: number): boolean =>
      status === 'running' && generation === this.first![0]!.generation && server === this.first![shard]?.server;
    if (!records.every(isSame)) throw new Fenced('the job is being recovered');
    return records;
  }
}

/** Resolves with a read that begins after this call. Thousands of concurrent erasures thus cost Redis few reads. */
function sharedRead(job: JobView): Promise<WatchedRecord[]> {
  let next = nextReads.get(job);
  if (!next) {
    next = sleep(0).then(() => {
      nextReads.delete(job);
      return job.shards.each(async (link) => ({ ...(await inspect(link, FIELDS)), server: link.server }));
    });
    nextReads.set(job, next);
  }
  return next;
}
