import { show } from '../../../base/describe.js';
import { Code, mustSucceed } from '../kafkajs/errors.js';
import { stableOffsetFetch } from '../kafkajs/flexible-requests.js';
import {
  byTopic,
  listOffsets,
  offsetCommit,
  offsetFetch,
  offsetForLeaderEpoch,
  type Partition,
} from '../kafkajs/requests.js';
import { type Cluster, placeOf } from './cluster.js';

export interface GroupOffset extends Partition {
  offset: number;
  metadata?: string;
}

/**
 * Which offset to list: the log start offset, the last stable offset (where the oldest open transaction begins), the
 * high watermark, or the first offset at or after a time.
 */
export type OffsetSpec = 'earliest' | 'stable' | 'latest' | { time: number };

/** Sends a ListOffsets request. Returns -1 for a time that no record has reached. */
export function offsetAt(cluster: Cluster, { topic, partition }: Partition, spec: OffsetSpec): Promise<number> {
  const timestamp = typeof spec === 'object' ? Math.max(0, spec.time) : spec === 'earliest' ? -2 : -1;
  const request = listOffsets({
    isolationLevel: spec === 'stable' ? 1 : 0,
    topics: [{ topic, partitions: [{ partition, timestamp }] }],
  });
  const ask = async (): Promise<number> => {
    const leader = await cluster.leaderOf({ topic, partition });
    const { responses } = await cluster.channel(leader, 'control').send(request);
    const { errorCode, offset } = responses[0]!.partitions[0]!;
    mustSucceed(errorCode, `list the offsets of ${placeOf({ topic, partition })}`);
    return Number(offset);
  };
  return cluster.retrying(ask, () => cluster.invalidateMetadata(topic));
}

/**
 * The end offset of a leader epoch: the offset after the last record of this epoch or an earlier one. `undefined` if
 * the broker cannot tell.
 */
export function endOfEpoch(cluster: Cluster, partition: Partition, epoch: number): Promise<number | undefined> {
  const ask = async (): Promise<number | undefined> => {
    const channel = cluster.channel(await cluster.leaderOf(partition), 'control');
    const answer = await channel.sendIfSupported(offsetForLeaderEpoch(partition, epoch));
    mustSucceed(answer?.errorCode ?? 0, `check the history of ${placeOf(partition)}`);
    return answer && answer.end >= 0 ? answer.end : undefined;
  };
  return cluster.retrying(ask, () => cluster.invalidateMetadata(partition.topic));
}

/**
 * Fetches a group's committed offsets, for one partition or for all. For all, it waits for pending transactional offset
 * commits, since a broker may report a transaction as committed just before its offsets are visible.
 */
export function groupOffsets(cluster: Cluster, groupId: string, only?: Partition): Promise<GroupOffset[]> {
  const action = `read the offsets of the group ${show(groupId)}`;
  return cluster.atCoordinator('group', groupId, async (channel) => {
    const answer = await channel.send(
      only ? offsetFetch({ groupId, topics: byTopic([only]) }) : stableOffsetFetch(groupId),
    );
    mustSucceed(answer.errorCode, action);
    return answer.responses.flatMap(({ topic, partitions }) =>
      partitions.flatMap(({ partition, errorCode, offset, metadata }) => {
        if (errorCode !== Code.unknownTopic) mustSucceed(errorCode, action);
        return Number(offset) < 0 ? [] : [{ topic, partition, offset: Number(offset), metadata: metadata ?? '' }];
      }),
    );
  });
}

/** Commits offsets without joining the group. `retentionTime` is in milliseconds, and -1 means the broker's default. */
export function commitOffsets(
  cluster: Cluster,
  groupId: string,
  offsets: GroupOffset[],
  retentionTime = -1,
): Promise<void> {
  const topics = byTopic(offsets);
  return cluster.atCoordinator('group', groupId, async (channel) => {
    const answer = await channel.send(
      offsetCommit({ groupId, groupGenerationId: -1, memberId: '', retentionTime, topics }),
    );
    for (const { errorCode } of answer.responses.flatMap(({ partitions }) => partitions)) {
      mustSucceed(errorCode, `commit offsets for the group ${show(groupId)}`);
    }
  });
}
