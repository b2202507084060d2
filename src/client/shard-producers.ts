import { keyGroupOf } from '../dispatcher/key-group.js';
import type { JobView } from './job-view.js';
import { bySequence, type PendingRequest } from './pending-request.js';
import { ShardProducer } from './shard-producer.js';
import { ShardView } from './shard-view.js';

/** A producer for each shard that a client sends to. A key belongs to one shard, so its messages keep their order. */
export class ShardProducers {
  private readonly byShard = new Map<number, ShardProducer>();

  constructor(
    private readonly id: string,
    private readonly job: JobView,
  ) {}

  add(request: PendingRequest): void {
    const { map } = this.job.shards;
    const shard = map.count === 1 ? 0 : map.ofGroup(keyGroupOf(request.message.key, map.keyGroups));
    if (!this.byShard.has(shard)) this.byShard.set(shard, new ShardProducer(this.id, new ShardView(this.job, shard)));
    this.byShard.get(shard)!.add(request);
  }

  forget(sequence: number): void {
    for (const producer of this.byShard.values()) producer.pending.delete(sequence);
  }

  /**
   * Called when the job's shards or key groups have changed. Moves unsent and repeatable requests to new producers, and
   * rejects the others, which the restored job may or may not have.
   */
  reroute(): void {
    const waiting = this.waiting().sort(bySequence);
    this.byShard.clear();
    for (const request of waiting) {
      if (request.stage !== 'queued' && !request.isRepeatable) {
        request.rejectInDoubt();
        continue;
      }
      request.reset();
      this.add(request);
    }
  }

  /** Resolves once no request is queued or being sent. It does not wait for replies. */
  async flush(): Promise<void> {
    for (const producer of this.byShard.values()) await producer.progressed.until(() => !producer.hasUnsent);
  }

  async deleteReplies(): Promise<void> {
    await Promise.all(Array.from(this.byShard.values(), (producer) => producer.deleteReplies()));
  }

  rejectAll(error: unknown): void {
    for (const request of this.waiting()) request.reject(error);
  }

  private waiting(): PendingRequest[] {
    return [...this.byShard.values()].flatMap((producer) => [...producer.pending.values()]);
  }
}
