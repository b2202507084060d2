import { keyGroupOf } from '../dispatcher/key-group.js';
import type { JobView } from './job-view.js';
import { bySequence, type Pending } from './pending-request.js';
import { ShardProducer } from './shard-producer.js';
import { ShardView } from './shard-view.js';

/** A courier for each shard that a client sends to. A key belongs to one shard, so its messages keep their order. */
export class ShardProducers {
  private readonly byShard = new Map<number, ShardProducer>();

  constructor(
    private readonly id: string,
    private readonly job: JobView,
  ) {}

  add(request: Pending): void {
    const { map } = this.job.shards;
    const shard = map.count === 1 ? 0 : map.ofGroup(keyGroupOf(request.message.key, map.keyGroups));
    if (!this.byShard.has(shard)) this.byShard.set(shard, new ShardProducer(this.id, new ShardView(this.job, shard)));
    this.byShard.get(shard)!.add(request);
  }

  forget(sequence: number): void {
    for (const courier of this.byShard.values()) courier.pending.delete(sequence);
  }

  /** The job now lies on other shards: whatever is safe to send goes there. */
  rearrange(): void {
    const waiting = this.waiting().sort(bySequence);
    this.byShard.clear();
    for (const request of waiting) {
      if (request.stage !== 'queued' && !request.isRepeatable) {
        request.giveUpInDoubt();
        continue;
      }
      request.reset();
      this.add(request);
    }
  }

  /** Resolves once every message has left. */
  async sent(): Promise<void> {
    for (const courier of this.byShard.values()) await courier.progressed.until(() => !courier.hasUnsent);
  }

  rejectAll(error: unknown): void {
    for (const request of this.waiting()) request.reject(error);
  }

  private waiting(): Pending[] {
    return [...this.byShard.values()].flatMap((courier) => [...courier.pending.values()]);
  }
}
