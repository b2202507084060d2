import { setTimeout as sleep } from 'node:timers/promises';
import { show } from '../../base/describe.js';
import type { SourceJson } from '../../base/encoding/source-json.js';
import { MAX_MESSAGE_BYTES } from '../../base/limits.js';
import { ROOT_CHARS } from '../../dispatcher/lineage.js';
import type { RejectedInput, SourceBatch, SourceContext, SplitLag, SplitReader } from '../../streams/source.js';
import { type RedisClient, untilAborted } from '../redis-connection.js';
import { compareIds, NO_ENTRY } from '../redis-streams/entries.js';
import type { Consumer } from './consumer.js';
import { Journal, type JournalEntry } from './journal.js';
import type { QueueAddress } from './queue.js';

/** A job from a BullMQ queue. */
export interface BullmqJob<Data = unknown> {
  /** Its id in the queue. */
  id: string;
  /** The name given to `queue.add`. */
  name: string;
  /** Its data, parsed from JSON and not checked against `Data`. */
  data: Data;
  /** When the job was created, in epoch milliseconds by its producer's clock. */
  timestamp: number;
}

const WAIT_MS = 250;
const JOBS_PER_TAKE = 256;
const BYTES_PER_TAKE = 1024 * 1024;
const LOCKS_PER_CALL = 1000;

/**
 * Moves jobs from the queue to the journal, reads them from the journal, and completes them once a checkpoint covers
 * them.
 */
export class QueueReader<Data> implements SplitReader<BullmqJob<Data>, string> {
  private readonly journal: Journal;
  /** The last journal position that a checkpoint covers. */
  private covered = NO_ENTRY;
  /** The batches that were read and that no checkpoint covers yet. Their jobs count towards `maxActive`. */
  private uncovered: { position: string; count: number }[] = [];
  /**
   * How many jobs to ask for next. It doubles while the queue has jobs, within `JOBS_PER_TAKE` and `BYTES_PER_TAKE`.
   */
  private takeCount = 1;
  private drained = false;
  private lastWork: Promise<unknown> = Promise.resolve();
  private timer: NodeJS.Timeout | undefined;
  private failure: unknown;
  private closed = false;

  constructor(
    private readonly address: QueueAddress,
    private readonly redis: RedisClient,
    private readonly consumer: Consumer,
    private readonly limits: { lockMs: number; maxActive: number },
    private readonly context: SourceContext,
    private readonly json: SourceJson,
    private position: string,
  ) {
    this.journal = new Journal(redis, (part) => address.keyFor(context, part));
  }

  async open(): Promise<void> {
    const { id, instance, log } = this.context;
    await this.consumer.waitUntilReady();
    // The instance id's first characters survive a start from a savepoint, and so does `covered`. Going back to an
    // older savepoint is therefore detected.
    this.covered = await this.journal.open(instance.slice(0, ROOT_CHARS), this.position);
    if (compareIds(this.position, this.covered) < 0) {
      log.warn(
        `Source ${show(id)} was set back, but the jobs of queue ${show(this.address.name)} that it has completed since then cannot be read again.`,
      );
      this.position = this.covered;
    }
    await this.maintain();
  }

  read(): Promise<SourceBatch<BullmqJob<Data>, string>> {
    return this.address.endpoint.withExplainedErrors(() =>
      untilAborted(this.redis, this.context.signal, () => this.next()),
    );
  }

  checkpointed(position: string): Promise<void> {
    return this.address.endpoint.withExplainedErrors(async () => {
      await this.serialized(async () => {
        if (compareIds(position, this.covered) <= 0) return;
        await this.journal.cover(position);
        this.covered = position;
        this.uncovered = this.uncovered.filter((batch) => compareIds(batch.position, position) > 0);
      });
      await this.completeCovered();
    });
  }

  async lag(): Promise<SplitLag> {
    return { amount: await this.consumer.countReady(), unit: 'records' };
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    await this.consumer.close(true).finally(() => this.redis.disconnect());
  }

  private async next(): Promise<SourceBatch<BullmqJob<Data>, string>> {
    if (this.failure) throw this.failure;
    let entries = await this.journal.read(this.position);
    let caughtUp = false;
    if (entries.length === 0) {
      const room = this.uncovered.reduce((left, batch) => left - batch.count, this.limits.maxActive);
      if (room > 0) {
        if (this.drained) await this.consumer.waitForMore(WAIT_MS);
        const taken = await this.take(room);
        if (taken > 0) entries = await this.journal.read(this.position);
        caughtUp = this.drained && entries.length >= taken && (await this.consumer.countReady()) === 0;
      } else {
        await sleep(WAIT_MS / 5);
      }
    }
    this.position = entries.at(-1)?.position ?? this.position;
    if (entries.length > 0) this.uncovered.push({ position: this.position, count: entries.length });
    return { ...this.decode(entries), position: this.position, caughtUp };
  }

  /** Moves up to `room` jobs from the queue to the journal. Returns how many entries the journal has gained. */
  private take(room: number): Promise<number> {
    return this.serialized(async () => {
      const { jobs, drained } = await this.consumer.take(Math.min(this.takeCount, room));
      // BullMQ cannot fence a stale reader, which may have taken an earlier job without journaling it. If so, all
      // unjournaled jobs go back to the queue, to keep their order.
      const taken = new Set(jobs.map(({ id }) => id));
      const others = (await this.consumer.activeIds(jobs.length + 1)).filter((id) => !taken.has(id));
      const isOutOfOrder =
        others.length > 0 && (await this.journal.missing(await this.consumer.renew(others))).length > 0;
      this.drained = drained && !isOutOfOrder;
      if (isOutOfOrder) {
        for (const ids of await this.activePages()) await this.requeueUnjournaled(ids);
        return 0;
      }
      const bytes = jobs.reduce((sum, job) => sum + job.data.length, 1);
      const fitting = Math.floor((BYTES_PER_TAKE * jobs.length) / bytes);
      this.takeCount = Math.max(1, Math.min(jobs.length * 2, fitting, JOBS_PER_TAKE));
      return jobs.length === 0 ? 0 : jobs.length - (await this.journal.add(jobs));
    });
  }

  private decode(entries: JournalEntry[]): Omit<SourceBatch<BullmqJob<Data>>, 'position'> {
    const placeOf = (id: string): string => `queue ${this.address.name} job ${id}`;
    const records: BullmqJob<Data>[] = [];
    const rejected: RejectedInput[] = [];
    for (const { id, name, data, timestamp } of entries) {
      try {
        records.push({ id, name, data: this.json.parse(data) as Data, timestamp: Number(timestamp) });
      } catch (error) {
        rejected.push({ raw: data.slice(0, MAX_MESSAGE_BYTES), place: placeOf(id), error });
      }
    }
    return { records, rejected, placeOf: (index) => placeOf(records[index]!.id) };
  }

  /**
   * Completes the jobs that a checkpoint covers. An entry is removed only once its job has finished, so that a stalled
   * job is recognized when BullMQ delivers it again.
   */
  private async completeCovered(): Promise<void> {
    let after: string | undefined = NO_ENTRY;
    while (after !== undefined && compareIds(after, this.covered) < 0) {
      const from: string = after;
      after = await this.serialized(async () => {
        const entries = await this.journal.read(from, this.covered);
        const finished = await Promise.all(entries.map((entry) => this.consumer.complete(entry)));
        if (finished.includes(true)) await this.journal.remove(entries.filter((_, index) => finished[index]));
        return entries.at(-1)?.position;
      });
    }
  }

  /**
   * Renews locks, recovers stalled jobs and retries completions. It runs on a timer, since `read` is not called under
   * backpressure, nor `checkpointed` while the Keyloom job is idle.
   */
  private async maintain(): Promise<void> {
    for (const ids of await this.activePages()) await this.serialized(() => this.requeueUnjournaled(ids));
    await this.consumer.recoverStalled();
    if (this.closed) return;
    const fail = (error: unknown): void => {
      this.failure ??= error;
    };
    this.timer = setTimeout(() => this.maintain().catch(fail), this.limits.lockMs / 3);
    this.completeCovered().catch(fail);
  }

  private async activePages(): Promise<string[][]> {
    const active = await this.consumer.activeIds();
    const length = Math.ceil(active.length / LOCKS_PER_CALL);
    return Array.from({ length }, (_, page) => active.slice(page * LOCKS_PER_CALL, (page + 1) * LOCKS_PER_CALL));
  }

  /**
   * Renews this source's locks among `ids`, and requeues the jobs that a reader took but never journaled. `ids` are
   * newest first and each goes to the front of the queue, which keeps their order.
   */
  private async requeueUnjournaled(ids: string[]): Promise<void> {
    for (const id of await this.journal.missing(await this.consumer.renew(ids))) await this.consumer.requeue(id);
  }

  /**
   * Runs `work` after all earlier work. Otherwise a redelivered job could be completed, and its entry removed, between
   * being taken and being journaled, and would be journaled twice.
   */
  private serialized<R>(work: () => Promise<R>): Promise<R> {
    const result = this.lastWork.then(work);
    this.lastWork = result.catch(() => {});
    return result;
  }
}
