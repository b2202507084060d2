import { ErrorCode, type Job, type JobJson, UnrecoverableError, Worker } from 'bullmq';
import type { RedisClient } from '../redis-connection.js';
import type { TakenJob } from './journal.js';
import { moveWaitingIfPaused } from './paused-list.js';
import type { BullmqRemoval, QueueAddress } from './queue.js';

/** The token for which BullMQ's scripts skip the lock check. */
const NO_LOCK = '0';
const STALLED_TOO_OFTEN = 'job stalled more than allowable limit';

const runOf = (job: Pick<JobJson, 'timestamp' | 'attemptsMade'>): string => `${job.timestamp}/${job.attemptsMade ?? 0}`;

/** Returns the error code of a failed BullMQ script. Rethrows any other error. */
function errorCodeOf(error: unknown): ErrorCode {
  const code = (error as { code?: unknown } | undefined)?.code;
  if (typeof code !== 'number') throw error;
  return code;
}

/**
 * A BullMQ worker that fetches jobs manually. Every reader of one source locks with the same token, so a reader that
 * takes over holds its predecessor's locks. Importing this module loads BullMQ.
 */
export class Consumer extends Worker {
  private readonly rawData = new WeakMap<Job, string>();

  constructor(
    private readonly redis: RedisClient,
    private readonly address: QueueAddress,
    private readonly token: string,
    private readonly lockMs: number,
    removal: BullmqRemoval = false,
  ) {
    const keep = typeof removal === 'object' ? removal : { count: removal === true ? 0 : Number(removal) };
    super(address.name, null, {
      connection: redis,
      prefix: address.prefix,
      autorun: false,
      lockDuration: lockMs,
      stalledInterval: lockMs,
      // By default BullMQ fails a job on its second stall, but here a stall is never the job's fault.
      maxStalledCount: 2 ** 31 - 1,
      runRetryDelay: 100,
      ...(removal === false ? {} : { removeOnComplete: keep }),
    });
    // Each error also rejects the call that it concerns. Closing stops BullMQ from retrying on a connection that never
    // reconnects.
    this.on('error', () => {});
    redis.once('end', () => void this.close(true));
  }

  /**
   * Takes and locks up to `count` jobs. `drained` is true if the queue returned fewer, which may also be due to a pause
   * or a limit.
   */
  async take(count: number): Promise<{ jobs: TakenJob[]; drained: boolean }> {
    const calls = Array.from({ length: count }, () => this.getNextJob(this.token, { block: false }));
    const found = (await Promise.all(calls)).filter((job) => job !== undefined);
    // Fetching also promotes due delayed jobs to the wait list.
    if (found.length < count) await moveWaitingIfPaused(this.redis, this.address, 'back');
    const jobs: TakenJob[] = [];
    for (const job of found) {
      if (job.deferredFailure && job.deferredFailure !== STALLED_TOO_OFTEN) {
        // BullMQ delivers a parent whose child has failed only so that the worker fails it.
        await job.moveToFailed(new UnrecoverableError(job.deferredFailure), this.token, false);
      } else {
        const data = this.rawData.get(job)!;
        jobs.push({ id: job.id!, run: runOf(job), name: job.name ?? '', timestamp: String(job.timestamp), data });
      }
    }
    return { jobs, drained: found.length < count };
  }

  /** Resolves when a job may be ready, and after `ms` at the latest. */
  async waitForMore(ms: number): Promise<void> {
    await this.backend.waitForJob(ms / 1000);
  }

  /** How many jobs are waiting, including those held back by a pause or a limit. */
  async countReady(): Promise<number> {
    const { redis } = this;
    const [plain, paused, prioritized] = await Promise.all([
      redis.llen(this.toKey('wait')),
      redis.llen(this.toKey('paused')),
      redis.zcard(this.toKey('prioritized')),
    ]);
    return plain + paused + prioritized;
  }

  /** The ids of the active jobs, whoever holds their locks, newest first. A `count` of 0 returns all of them. */
  activeIds(count = 0): Promise<string[]> {
    return this.redis.lrange(this.toKey('active'), 0, count - 1);
  }

  /** Renews the locks that this source holds among `ids`, and returns the ids of the renewed jobs. */
  async renew(ids: string[]): Promise<string[]> {
    const tokens = ids.map(() => this.token);
    const others = new Set(await this.extendJobLocks(ids, tokens, this.lockMs));
    return ids.filter((id) => !others.has(id));
  }

  /** Moves an active job back to the front of the queue. */
  async requeue(id: string): Promise<void> {
    await this.backend.moveJobFromActiveToWait(id, this.token).catch(errorCodeOf);
    await moveWaitingIfPaused(this.redis, this.address, 'front');
  }

  /** Runs BullMQ's stalled-job check, which moves active jobs without a lock back to the queue. */
  async recoverStalled(): Promise<void> {
    await this.backend.moveStalledJobsToWait();
    await moveWaitingIfPaused(this.redis, this.address, 'front');
  }

  /**
   * Completes the job, unless it is gone or its id now belongs to another run. Returns false if BullMQ refuses, because
   * the job has stalled and is back in the queue.
   */
  async complete({ id, run }: TakenJob): Promise<boolean> {
    const stored = await this.backend.getJobData(id);
    if (!stored || runOf(stored) !== run) return true;
    const tryComplete = (token: string): Promise<ErrorCode | undefined> =>
      this.createJob(stored, id)
        .moveToCompleted(null, token, false)
        .then(() => undefined, errorCodeOf);
    let errorCode = await tryComplete(this.token);
    if (errorCode === ErrorCode.JobLockNotExist) errorCode = await tryComplete(NO_LOCK);
    return errorCode === undefined;
  }

  /**
   * Keeps the job's data as text. BullMQ gets `{}` in place of invalid JSON, on which it would throw at each delivery.
   */
  protected override createJob(stored: JobJson, id: string): Job {
    let job: Job;
    try {
      job = super.createJob(stored, id);
    } catch {
      job = super.createJob({ ...stored, data: '{}' }, id);
    }
    this.rawData.set(job, stored.data || '{}');
    return job;
  }
}
