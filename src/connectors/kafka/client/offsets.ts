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

/** `stable` is where the oldest open transaction begins, or `latest` if there is none. */
export type Landmark = 'earliest' | 'stable' | 'latest' | { time: number };

/** The offset of a landmark. It is -1 for a time that no record has reached. */
export function offsetAt(cluster: Cluster, { topic, partition }: Partition, landmark: Landmark): Promise<number> {
  const timestamp = typeof landmark === 'object' ? Math.max(0, landmark.time) : landmark === 'earliest' ? -2 : -1;
  const request = listOffsets({
    isolationLevel: landmark === 'stable' ? 1 : 0,
    topics: [{ topic, partitions: [{ partition, timestamp }] }],
  });
  const ask = async (): Promise<number> => {
    const leader = await cluster.leaderOf({ topic, partition });
    const { responses } = await cluster.channel(leader, 'control').send(request);
    const { errorCode, offset } = responses[0]!.partitions[0]!;
    mustSucceed(errorCode, `list the offsets of ${placeOf({ topic, partition })}`);
    return Number(offset);
  };
  return cluster.retrying(ask, () => cluster.forget(topic));
}

/** The offset after the last record that the log has of this leader epoch or an earlier one, if the broker can tell. */
export function endOfEpoch(cluster: Cluster, partition: Partition, epoch: number): Promise<number | undefined> {
  const ask = async (): Promise<number | undefined> => {
    const channel = cluster.channel(await cluster.leaderOf(partition), 'control');
    const answer = await channel.sendIfSupported(offsetForLeaderEpoch(partition, epoch));
    mustSucceed(answer?.errorCode ?? 0, `check the history of ${placeOf(partition)}`);
    return answer && answer.end >= 0 ? answer.end : undefined;
  };
  return cluster.retrying(ask, () => cluster.forget(partition.topic));
}

/**
 * What a group has committed for one partition, or for all. For all, it waits for transactions that have offsets of the
 * group: a broker may call a commit complete a moment before it shows them.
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

/** Commits without joining the group. A retention of -1 leaves it to the broker how long the offsets stay. */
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
