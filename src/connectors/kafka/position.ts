import type { Cluster } from './client/cluster.js';
import { groupOffsets, offsetAt } from './client/offsets.js';
import type { Partition } from './kafkajs/requests.js';
import type { SourceSettings } from './source-options.js';

/** The position of a partition's reader. This is a stored format. */
export interface Position {
  /** The next offset to read. */
  offset: number;
  /** The id of the topic that the offset belongs to. */
  topicId?: string;
  /**
   * The leader epoch of the records last fetched. It reveals a log that was truncated and has other records at those
   * offsets.
   */
  epoch?: number;
  /** Records are skipped until the first whose timestamp is at least this, in epoch milliseconds. */
  skipUntil?: number;
  /** The exclusive end offset of a bounded split, once it is known. */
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
    // Ask for the last stable offset first, so that a record written between the two requests is not skipped.
    const stable = await offsetAt(cluster, partition, 'stable');
    const found = await offsetAt(cluster, partition, { time: start });
    // The offset found may be that of a transaction marker, which has the broker's time rather than a record's. So the
    // reader also skips by timestamp.
    return { offset: found < 0 ? stable : found, skipUntil: start };
  }
  if (start === 'latest') return { offset: await offsetAt(cluster, partition, 'stable') };
  const [committed] = start === 'committed' ? await groupOffsets(cluster, group, partition) : [];
  return { offset: committed?.offset ?? (await offsetAt(cluster, partition, 'earliest')) };
}
