import type { Cluster } from './client/cluster.js';
import { commitOffsets, type GroupOffset, groupOffsets } from './client/offsets.js';
import type { Producer } from './client/producer.js';

const COPY_RETENTION_MS = 366 * 86_400_000;

/**
 * Keeps a lane's position in Kafka, as the metadata of a consumer group's offset for an output topic. The offset itself
 * only counts the commits, so that the newest entry is the one with the highest offset.
 *
 * By default a broker expires an offset after a week, and only a commit outside a transaction can ask for longer
 * retention. So each position is also copied to a second group. The copy is not fenced, but the higher count wins while
 * both exist.
 */
export class PositionStore {
  private constructor(
    private readonly cluster: Cluster,
    private readonly group: string,
    private newest: GroupOffset | undefined,
  ) {}

  /** Reads the newest position. Call this only after older producers are fenced. */
  static async load(cluster: Cluster, group: string): Promise<PositionStore> {
    const entries = [...(await groupOffsets(cluster, group)), ...(await groupOffsets(cluster, copyOf(group)))];
    const store = new PositionStore(cluster, group, entries.toSorted((a, b) => b.offset - a.offset)[0]);
    await store.copy();
    return store;
  }

  get position(): string | undefined {
    return this.newest?.metadata;
  }

  /** Commits the producer's transaction together with the position. `topic` is one that the lane writes to. */
  async commit(producer: Producer, position: string, topic: string | undefined = this.newest?.topic): Promise<void> {
    // A lane that has never written a record needs no position, since a replay could not duplicate anything.
    if (topic === undefined) return;
    const entry = { topic, partition: 0, offset: (this.newest?.offset ?? 0) + 1, metadata: position };
    await producer.sendOffset(this.group, entry);
    await producer.commit();
    this.newest = entry;
    await this.copy();
  }

  private async copy(): Promise<void> {
    if (this.newest) await commitOffsets(this.cluster, copyOf(this.group), [this.newest], COPY_RETENTION_MS);
  }
}

const copyOf = (group: string): string => `${group}:kept`;
