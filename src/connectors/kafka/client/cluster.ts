/*
 * The connectors/kafka/client folder is a small Kafka client. It replaces kafkajs's consumer and producer, which can
 * deliver aborted records and drop acknowledged ones.
 *
 * `Cluster` caches metadata, finds leaders and coordinators, and retries. It has one channel (channel.ts) for each
 * broker and kind of traffic. fetcher.ts fetches partitions within a memory budget (memory-budget.ts), producer.ts is
 * an idempotent and transactional producer, and offsets.ts lists and commits offsets. read-batches.ts, record-cursor.ts
 * and write-batch.ts implement the record batch format, with batch-header.ts, checksum.ts and compression.ts.
 *
 * Invariants:
 * - Every fetched batch has its checksum verified. Control batches and aborted transactions are dropped.
 * - A produced batch counts as written only when a response acknowledges its partition. A retry sends the same bytes
 *   and sequence number, so the broker stores the batch once.
 * - Retriable errors are retried for `RETRY_TIMEOUT_MS`, and then thrown to the caller.
 * - The client never creates a topic.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { show } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import { type Address, addressText, type ConnectionSettings } from '../connection-options.js';
import { BrokerError, brokerError, Code, hasErrorCode, mustSucceed, Unreachable } from '../kafkajs/errors.js';
import { topicId } from '../kafkajs/flexible-requests.js';
import * as requests from '../kafkajs/requests.js';
import { Channel } from './channel.js';

/** How long a retriable error, such as a leader change, is retried before it is thrown to the caller. */
const RETRY_TIMEOUT_MS = 20_000;
/** How long an unknown topic is waited for, since a new topic takes a moment to reach every broker's metadata. */
const NEW_TOPIC_WAIT_MS = 2000;
const METADATA_MAX_AGE_MS = 10_000;

/**
 * A broker answers each connection's requests in order, so requests that may block there get separate connections.
 * `'poll'` is the long-polling fetch for partitions that are caught up, and `'control'` is all that is neither a fetch
 * nor a produce.
 */
export type ChannelKind = 'control' | 'produce' | 'fetch' | 'poll';

/** The leader of each partition of a topic, or `undefined` for a partition that has none. */
type Leaders = (Address | undefined)[];

/** No broker answers. This is not retried here, since the worker reports it and reopens the connector. */
class ClusterDown extends Error {
  override name = 'KafkaError';
}

export class MissingTopic extends SetupError {}

export function isRetriable(error: unknown): boolean {
  return error instanceof Unreachable || (error instanceof BrokerError && error.retriable);
}

/**
 * The backoff before a retry, or `undefined` if the errors that began at `since` (by `performance.now()`) have lasted
 * too long.
 */
export function retryPauseMs(since: number): number | undefined {
  const lastedMs = performance.now() - since;
  return lastedMs < RETRY_TIMEOUT_MS ? Math.min(5 + lastedMs / 2, 500) : undefined;
}

/** Routes requests to brokers, and caches the metadata and the connections for that. */
export class Cluster {
  private readonly channels = new Map<string, Channel>();
  private readonly topics = new Map<string, { leaders: Promise<Leaders>; askedAt: number }>();
  private readonly coordinators = new Map<string, Address>();
  private brokers: Address[] = [];
  private lastGood: Address | undefined;
  private readonly closing = new AbortController();

  constructor(private readonly settings: ConnectionSettings) {}

  get closed(): boolean {
    return this.closing.signal.aborted;
  }

  channel(address: Address, channelKind: ChannelKind): Channel {
    this.closing.signal.throwIfAborted();
    const key = `${addressText(address)} ${channelKind}`;
    if (!this.channels.has(key)) this.channels.set(key, new Channel(address, this.settings));
    return this.channels.get(key)!;
  }

  async askAny<T>(ask: (channel: Channel) => Promise<T>): Promise<T> {
    const known = new Map(
      [...this.settings.bootstrapBrokers, ...this.brokers].map((each) => [addressText(each), each]),
    );
    let first: Unreachable | undefined;
    // The last broker that answered is tried first and again later, since only its connection may have been lost.
    for (const address of [...(this.lastGood ? [this.lastGood] : []), ...known.values()]) {
      try {
        const answer = await ask(this.channel(address, 'control'));
        this.lastGood = address;
        return answer;
      } catch (error) {
        if (!(error instanceof Unreachable)) throw error;
        first ??= error;
      }
    }
    throw new ClusterDown(first!.message);
  }

  /** Runs `attempt` against the coordinator of a group or transactional id, following it when it moves. */
  atCoordinator<T>(kind: 'group' | 'transaction', id: string, attempt: (channel: Channel) => Promise<T>): Promise<T> {
    const key = `${kind} ${id}`;
    return this.retrying(async () => {
      if (!this.coordinators.has(key)) {
        const request = requests.findCoordinator({ groupId: id, coordinatorType: kind === 'group' ? 0 : 1 });
        const { errorCode, coordinator } = await this.askAny((channel) => channel.send(request));
        mustSucceed(errorCode, `find the coordinator of the ${kind} ${show(id)}`);
        this.coordinators.set(key, coordinator);
      }
      try {
        return await attempt(this.channel(this.coordinators.get(key)!, 'control'));
      } catch (error) {
        if (!hasErrorCode(error, Code.concurrentTransactions)) this.coordinators.delete(key);
        throw error;
      }
    });
  }

  async retrying<T>(attempt: () => Promise<T>, onError?: () => void): Promise<T> {
    let since: number | undefined;
    for (;;) {
      try {
        return await attempt();
      } catch (error) {
        onError?.();
        since ??= performance.now();
        const pauseMs = retryPauseMs(since);
        if (!isRetriable(error) || pauseMs === undefined) throw error;
        await sleep(pauseMs);
        this.closing.signal.throwIfAborted();
      }
    }
  }

  /** The partition count of every topic that the user may see, except Kafka's internal topics. */
  async allTopics(): Promise<Map<string, number>> {
    const { topicMetadata } = await this.metadata([]);
    const visible = topicMetadata.filter(({ isInternal }) => !isInternal);
    return new Map(visible.map(({ topic, partitionMetadata }) => [topic, partitionMetadata.length]));
  }

  async partitionCount(topic: string): Promise<number> {
    return (await this.retrying(() => this.leaders(topic))).length;
  }

  async leaderOf({ topic, partition }: requests.Partition): Promise<Address> {
    const leader = (await this.leaders(topic))[partition];
    if (!leader) throw brokerError(Code.leaderNotAvailable, `name the leader of ${placeOf({ topic, partition })}`);
    return leader;
  }

  /** Drops the topic's cached metadata. */
  invalidateMetadata(topic: string): void {
    this.topics.delete(topic);
  }

  /**
   * Fetches the topic id, which tells a topic from an earlier one of the same name. Brokers before Kafka 2.8 have none.
   */
  async topicId(topic: string): Promise<string | undefined> {
    const ask = async (): Promise<string | undefined> => {
      await this.leaders(topic);
      const answer = await this.askAny((channel) => channel.sendIfSupported(topicId(topic)));
      mustSucceed(answer?.errorCode ?? 0, `describe the topic ${show(topic)}`);
      return answer?.id;
    };
    return this.retrying(ask, () => this.invalidateMetadata(topic));
  }

  close(): void {
    this.closing.abort(new Error('The Kafka client is closed.'));
    for (const channel of this.channels.values()) channel.close();
  }

  private leaders(topic: string): Promise<Leaders> {
    const known = this.topics.get(topic);
    if (known && performance.now() - known.askedAt < METADATA_MAX_AGE_MS) return known.leaders;
    const leaders = this.describe(topic);
    this.topics.set(topic, { leaders, askedAt: performance.now() });
    leaders.catch(() => this.invalidateMetadata(topic));
    return leaders;
  }

  private async describe(topic: string): Promise<Leaders> {
    let missingSince: number | undefined;
    for (;;) {
      const { brokers, topicMetadata } = await this.metadata([topic]);
      const { topicErrorCode, partitionMetadata } = topicMetadata[0]!;
      if (topicErrorCode !== Code.unknownTopic) {
        mustSucceed(topicErrorCode, `describe the topic ${show(topic)}`);
        return partitionMetadata
          .toSorted((a, b) => a.partitionId - b.partitionId)
          .map(({ leader }) => brokers.find(({ nodeId }) => nodeId === leader));
      }
      // A broker that lists no brokers is still starting, and does not know the topics yet.
      if (brokers.length === 0) throw brokerError(Code.leaderNotAvailable, `describe the topic ${show(topic)}`);
      missingSince ??= performance.now();
      if (performance.now() - missingSince > NEW_TOPIC_WAIT_MS) {
        const bootstrapBrokers = this.settings.bootstrapBrokers.map(addressText).join(', ');
        throw new MissingTopic(
          `The Kafka topic ${show(topic)} does not exist at ${bootstrapBrokers}: create it, or check its name.`,
        );
      }
      await sleep(100);
    }
  }

  private async metadata(topics: string[]) {
    const answer = await this.askAny((channel) =>
      channel.send(requests.metadata({ topics, allowAutoTopicCreation: false })),
    );
    if (answer.brokers.length > 0) this.brokers = answer.brokers;
    return answer;
  }
}

export function placeOf({ topic, partition }: requests.Partition): string {
  return `topic ${topic} partition ${partition}`;
}
