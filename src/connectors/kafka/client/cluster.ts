import { setTimeout as sleep } from 'node:timers/promises';
import { show } from '../../../base/describe.js';
import { SetupError } from '../../../base/errors.js';
import { type Address, addressText, type ConnectionSettings } from '../connection-options.js';
import { Code, isRefusal, mustSucceed, Refusal, refusal, Unreachable } from '../kafkajs/errors.js';
import { topicId } from '../kafkajs/flexible-requests.js';
import * as requests from '../kafkajs/requests.js';
import { Channel } from './channel.js';

/** How long a fault such as a leader change is ridden out before the caller hears of it. */
const PATIENCE_MS = 20_000;
/** A topic that was just created takes a moment to reach every broker. */
const NEW_TOPIC_PATIENCE_MS = 2000;
const METADATA_MAX_AGE_MS = 10_000;

/** A broker answers each connection's requests in order, so those that may wait there get connections of their own. */
export type Purpose = 'control' | 'produce' | 'fetch' | 'poll';

/** The leader of each partition of a topic, where it has one. */
type Leaders = (Address | undefined)[];

/** No broker at all answers. That is for the job to report and wait for, so it is not retried here. */
class ClusterDown extends Error {
  override name = 'KafkaError';
}

export class MissingTopic extends SetupError {}

export function isPassing(error: unknown): boolean {
  return error instanceof Unreachable || (error instanceof Refusal && error.retriable);
}

/** The pause before a retry, or `undefined` when a fault that began at `since` has lasted too long. */
export function retryPauseMs(since: number): number | undefined {
  const lastedMs = performance.now() - since;
  return lastedMs < PATIENCE_MS ? Math.min(5 + lastedMs / 2, 500) : undefined;
}

/** Knows which broker to ask for what. */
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

  channel(address: Address, purpose: Purpose): Channel {
    this.closing.signal.throwIfAborted();
    const key = `${addressText(address)} ${purpose}`;
    if (!this.channels.has(key)) this.channels.set(key, new Channel(address, this.settings));
    return this.channels.get(key)!;
  }

  async askAny<T>(ask: (channel: Channel) => Promise<T>): Promise<T> {
    const known = new Map([...this.settings.seeds, ...this.brokers].map((each) => [addressText(each), each]));
    let first: Unreachable | undefined;
    // The last good broker gets two tries, since it may be only its connection that is gone.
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
        if (!isRefusal(error, Code.concurrentTransactions)) this.coordinators.delete(key);
        throw error;
      }
    });
  }

  async retrying<T>(attempt: () => Promise<T>, onFault?: () => void): Promise<T> {
    let since: number | undefined;
    for (;;) {
      try {
        return await attempt();
      } catch (error) {
        onFault?.();
        since ??= performance.now();
        const pauseMs = retryPauseMs(since);
        if (!isPassing(error) || pauseMs === undefined) throw error;
        await sleep(pauseMs);
        this.closing.signal.throwIfAborted();
      }
    }
  }

  /** The partition count of every topic that the user may see, Kafka's own aside. */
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
    if (!leader) throw refusal(Code.leaderNotAvailable, `name the leader of ${placeOf({ topic, partition })}`);
    return leader;
  }

  /** Makes the next question about this topic go to a broker. */
  forget(topic: string): void {
    this.topics.delete(topic);
  }

  /** Tells a topic from an earlier one of the same name. Brokers before Kafka 2.8 have no such id. */
  async topicId(topic: string): Promise<string | undefined> {
    const ask = async (): Promise<string | undefined> => {
      await this.leaders(topic);
      const answer = await this.askAny((channel) => channel.sendIfSupported(topicId(topic)));
      mustSucceed(answer?.errorCode ?? 0, `describe the topic ${show(topic)}`);
      return answer?.id;
    };
    return this.retrying(ask, () => this.forget(topic));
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
    leaders.catch(() => this.forget(topic));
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
      if (brokers.length === 0) throw refusal(Code.leaderNotAvailable, `describe the topic ${show(topic)}`);
      missingSince ??= performance.now();
      if (performance.now() - missingSince > NEW_TOPIC_PATIENCE_MS) {
        const seeds = this.settings.seeds.map(addressText).join(', ');
        throw new MissingTopic(
          `The Kafka topic ${show(topic)} does not exist at ${seeds}: create it, or check its name.`,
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
