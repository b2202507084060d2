import type { Cluster } from './client/cluster.js';
import { groupOffsets, offsetAt } from './client/offsets.js';
import type { Partition } from './kafkajs/requests.js';
import type { SourceSettings } from './source-options.js';

/** Where a partition's reader stands. This is a stored format. */
export interface Position {
  /** The next offset to read. */
  offset: number;
  /** The id of the topic that the offset belongs to. */
  topicId?: string;
  /** The leader epoch of the records last fetched, which tells them from others that have come to have their offsets. */
  epoch?: number;
  /** Records are skipped until one has reached this time. */
  skipUntil?: number;
  /** The offset before which a bounded split ends, once that is known. */
  end?: number;
}

export function splitOf({ topic, partition }: Partition): string {
  return `${topic}:${partition}`;
}

export function partitionOfSplit(split: string): Partition {
  const colon = split.lastIndexOf(':');
  return { topic: split.slice(0, colon), partition: Number(split.slice(colon + 1)) };
}

export async function startingPosition(
  cluster: Cluster,
  partition: Partition,
  start: SourceSettings['start'],
  group: string,
): Promise<Position> {
  if (typeof start === 'number') {
    // Asked first, so that a record written between the two questions is not passed over.
    const stable = await offsetAt(cluster, partition, 'stable');
    const found = await offsetAt(cluster, partition, { time: start });
    // What Kafka finds may be a transaction marker, which is dated by the broker's clock and not by the data's.
    return { offset: found < 0 ? stable : found, skipUntil: start };
  }
  if (start === 'latest') return { offset: await offsetAt(cluster, partition, 'stable') };
  const [committed] = start === 'committed' ? await groupOffsets(cluster, group, partition) : [];
  return { offset: committed?.offset ?? (await offsetAt(cluster, partition, 'earliest')) };
}
