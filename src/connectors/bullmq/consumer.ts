import { ErrorCode, type Job, type JobJson, UnrecoverableError, Worker } from 'bullmq';
import type { RedisClient } from '../redis-connection.js';
import type { TakenJob } from './journal.js';
import { setAsideIfPaused } from './paused-list.js';
import type { BullmqRemoval, QueueAddress } from './queue.js';

/** With this token BullMQ does not look at the lock. */
const NO_LOCK = '0';
const STALLED_TOO_OFTEN = 'job stalled more than allowable limit';

const runOf = (job: Pick<JobJson, 'timestamp' | 'attemptsMade'>): string => `${job.timestamp}/${job.attemptsMade ?? 0}`;

/** The code with which a script of BullMQ refused. Any other error is thrown on. */
function refusalOf(error: unknown): ErrorCode {
  const code = (error as { code?: unknown } | undefined)?.code;
  if (typeof code !== 'number') throw error;
  return code;
}

/**
 * A BullMQ worker that is driven by hand. Every reader of one source locks with the same token, so a reader that
 * takes over holds the locks of the one before it. Importing this module loads BullMQ.
 */
export class Consumer extends Worker {
  private readonly texts = new WeakMap<Job, string>();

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
      // By default a job fails on its second stall, although it is not to blame here.
      maxStalledCount: 2 ** 31 - 1,
      runRetryDelay: 100,
      ...(removal === false ? {} : { removeOnComplete: keep }),
    });
    // Errors reach the calls that they concern. Closing ends BullMQ's retries on a connection that will not return.
    this.on('error', () => {});
    redis.once('end', () => void this.close(true));
  }

  /** Takes and locks up to `count` jobs. `drained` says that the queue gave no more, though it may hold some back. */
  async take(count: number): Promise<{ jobs: TakenJob[]; drained: boolean }> {
    const calls = Array.from({ length: count }, () => this.getNextJob(this.token, { block: false }));
    const found = (await Promise.all(calls)).filter((job) => job !== undefined);
    // Asking also moves delayed jobs that are due to the wait list.
    if (found.length < count) await setAsideIfPaused(this.redis, this.address, 'back');
    const jobs: TakenJob[] = [];
    for (const job of found) {
      if (job.deferredFailure && job.deferredFailure !== STALLED_TOO_OFTEN) {
        // A parent whose child has failed comes to a worker only in order to be failed.
        await job.moveToFailed(new UnrecoverableError(job.deferredFailure), this.token, false);
      } else {
        const data = this.texts.get(job)!;
        jobs.push({ id: job.id!, run: runOf(job), name: job.name ?? '', timestamp: String(job.timestamp), data });
      }
    }
    return { jobs, drained: found.length < count };
  }

  /** Returns when a job may be ready, and after `ms` at the latest. */
  async waitForMore(ms: number): Promise<void> {
    await this.backend.waitForJob(ms / 1000);
  }

  /** How many jobs wait to be taken, also behind a pause or a limit. */
  async countReady(): Promise<number> {
    const { redis } = this;
    const [plain, paused, prioritized] = await Promise.all([
      redis.llen(this.toKey('wait')),
      redis.llen(this.toKey('paused')),
      redis.zcard(this.toKey('prioritized')),
    ]);
    return plain + paused + prioritized;
  }

  /** The ids of the active jobs, whoever holds them, newest first: all of them, or the first `count`. */
  activeIds(count = 0): Promise<string[]> {
    return this.redis.lrange(this.toKey('active'), 0, count - 1);
  }

  /** Renews the locks that this source holds among `ids`, and returns those. */
  async renew(ids: string[]): Promise<string[]> {
    const tokens = ids.map(() => this.token);
    const others = new Set(await this.extendJobLocks(ids, tokens, this.lockMs));
    return ids.filter((id) => !others.has(id));
  }

  /** Puts a job back at the front of the queue. */
  async giveBack(id: string): Promise<void> {
    await this.backend.moveJobFromActiveToWait(id, this.token).catch(refusalOf);
    await setAsideIfPaused(this.redis, this.address, 'front');
  }

  /** Sends active jobs without a lock back to the queue, as every BullMQ worker does from time to time. */
  async recoverStalled(): Promise<void> {
    await this.backend.moveStalledJobsToWait();
    await setAsideIfPaused(this.redis, this.address, 'front');
  }

  /** False if the job is not finished and cannot be completed now, since it has stalled and is back in the queue. */
  async complete({ id, run }: TakenJob): Promise<boolean> {
    const stored = await this.backend.getJobData(id);
    if (!stored || runOf(stored) !== run) return true;
    const attempt = (token: string): Promise<ErrorCode | undefined> =>
      this.createJob(stored, id)
        .moveToCompleted(null, token, false)
        .then(() => undefined, refusalOf);
    let refusal = await attempt(this.token);
    if (refusal === ErrorCode.JobLockNotExist) refusal = await attempt(NO_LOCK);
    return refusal === undefined;
  }

  /** Data that is not JSON would make BullMQ throw each time that it hands the job out. */
  protected override createJob(stored: JobJson, id: string): Job {
    let job: Job;
    try {
      job = super.createJob(stored, id);
    } catch {
      job = super.createJob({ ...stored, data: '{}' }, id);
    }
    this.texts.set(job, stored.data || '{}');
    return job;
  }
}
