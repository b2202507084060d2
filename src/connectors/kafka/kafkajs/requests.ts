import Decoder from 'kafkajs/src/protocol/decoder.js';
import Encoder from 'kafkajs/src/protocol/encoder.js';
import definitions from 'kafkajs/src/protocol/requests/index.js';
import type { Address } from '../connection-options.js';

/**
 * A request and the decoder of its response. Error codes are left in the response, since kafkajs would throw at the
 * first one and hide the outcome for the other partitions.
 */
export interface Request<Result> {
  apiKey: number;
  apiVersion: number;
  apiName: string;
  encode(): Promise<unknown>;
  decode(payload: Buffer): Result | Promise<Result>;
}

export interface Partition {
  topic: string;
  partition: number;
}

/** Identifies a producer in each request. Without a transactional id, the producer is only idempotent. */
export interface ProducerIdentity {
  transactionalId: string | null;
  producerId: string;
  producerEpoch: number;
}

export interface TopicMetadata {
  topic: string;
  topicErrorCode: number;
  isInternal: boolean;
  partitionMetadata: { partitionId: number; leader: number }[];
}

export interface FetchedPartition extends Partition {
  errorCode: number;
  highWatermark: number;
  lastStableOffset: number;
  aborted: { producerId: bigint; firstOffset: number }[];
  /** Record batches as the broker stores them. The last one may be truncated. */
  bytes: Buffer;
}

export interface WithErrorCode {
  errorCode: number;
}
type PerTopic<Fields> = { topic: string; partitions: ({ partition: number } & Fields)[] }[];
export type OffsetEntries = PerTopic<{ offset: number; metadata?: string }>;

function defined<Fields extends object, Result>(name: string, version: number): (fields: Fields) => Request<Result> {
  return (fields) => {
    const { request, response } = definitions.requests[name]!.protocol({ version })(fields);
    return { ...request, decode: response.decode as Request<Result>['decode'] };
  };
}

export const apiVersions = defined<
  object,
  { apiVersions: { apiKey: number; minVersion: number; maxVersion: number }[] }
>('ApiVersions', 0);

export const saslHandshake = defined<{ mechanism: string }, WithErrorCode & { enabledMechanisms: string[] }>(
  'SaslHandshake',
  1,
);

/** An empty list of topics means all of them. */
export const metadata = defined<
  { topics: string[]; allowAutoTopicCreation: false },
  { brokers: (Address & { nodeId: number })[]; topicMetadata: TopicMetadata[] }
>('Metadata', 6);

export const findCoordinator = defined<
  { groupId: string; coordinatorType: 0 | 1 },
  WithErrorCode & { coordinator: Address }
>('GroupCoordinator', 2);

export const listOffsets = defined<
  { isolationLevel: 0 | 1; topics: PerTopic<{ timestamp: number }> },
  { responses: PerTopic<WithErrorCode & { offset: string }> }
>('ListOffsets', 3);

/** Version 4 is the last in which a client can say how long an offset is kept. */
export const offsetCommit = defined<
  { groupId: string; groupGenerationId: -1; memberId: ''; retentionTime: number; topics: OffsetEntries },
  { responses: PerTopic<WithErrorCode> }
>('OffsetCommit', 4);

export type FetchedOffsets = WithErrorCode & {
  responses: PerTopic<WithErrorCode & { offset: string; metadata: string | null }>;
};

export const offsetFetch = defined<{ groupId: string; topics: PerTopic<object> }, FetchedOffsets>('OffsetFetch', 4);

export const initProducerId = defined<
  { transactionalId: string | null; transactionTimeout: number },
  WithErrorCode & { producerId: string; producerEpoch: number }
>('InitProducerId', 1);

export const addPartitionsToTxn = defined<
  ProducerIdentity & { topics: { topic: string; partitions: number[] }[] },
  { errors: { topic: string; partitionErrors: WithErrorCode[] }[] }
>('AddPartitionsToTxn', 1);

export const addOffsetsToTxn = defined<ProducerIdentity & { groupId: string }, WithErrorCode>('AddOffsetsToTxn', 1);

export const txnOffsetCommit = defined<
  ProducerIdentity & { groupId: string; topics: OffsetEntries },
  { topics: PerTopic<WithErrorCode> }
>('TxnOffsetCommit', 1);

export const endTxn = defined<ProducerIdentity & { transactionResult: boolean }, WithErrorCode>('EndTxn', 1);

/**
 * Groups consecutive entries of the same topic. The order is kept, because a broker fills a fetch response in that
 * order.
 */
export function byTopic<Entry extends Partition>(entries: Entry[]): { topic: string; partitions: Entry[] }[] {
  const topics: { topic: string; partitions: Entry[] }[] = [];
  for (const entry of entries) {
    const last = topics.at(-1);
    if (last?.topic === entry.topic) last.partitions.push(entry);
    else topics.push({ topic: entry.topic, partitions: [entry] });
  }
  return topics;
}

/**
 * Fetches with `read_committed`. Records stay encoded, since kafkajs's decoder drops the batch headers that are needed
 * to filter out aborted transactions.
 */
export function fetch(
  partitions: (Partition & { fetchOffset: number; maxBytes: number })[],
  maxWaitTime: number,
  maxBytes: number,
): Request<WithErrorCode & { partitions: FetchedPartition[] }> {
  const fields = { isolationLevel: 1, maxWaitTime, minBytes: 1, maxBytes, topics: byTopic(partitions) };
  return { ...defined('Fetch', 11)(fields), decode: decodeFetch };
}

function decodeFetch(
  payload: Buffer,
): WithErrorCode & { partitions: FetchedPartition[]; clientSideThrottleTime: number } {
  const decoder = new Decoder(payload);
  const clientSideThrottleTime = decoder.readInt32();
  const errorCode = decoder.readInt16();
  decoder.forward(4); // session id
  const topics = decoder.readArray(() => {
    const topic = decoder.readString()!;
    return decoder.readArray((): FetchedPartition => {
      const head = {
        topic,
        partition: decoder.readInt32(),
        errorCode: decoder.readInt16(),
        highWatermark: Number(decoder.readInt64()),
        lastStableOffset: Number(decoder.readInt64()),
      };
      decoder.forward(8); // log start offset
      const aborted = decoder.readArray(() => ({
        producerId: decoder.readInt64(),
        firstOffset: Number(decoder.readInt64()),
      }));
      decoder.forward(4); // preferred read replica
      return { ...head, aborted, bytes: decoder.readBytes() ?? Buffer.alloc(0) };
    });
  });
  return { errorCode, clientSideThrottleTime, partitions: topics.flat() };
}

/** Asks for the end offset of a leader epoch. The result is -1 if the broker cannot tell. */
export function offsetForLeaderEpoch(
  { topic, partition }: Partition,
  epoch: number,
): Request<WithErrorCode & { end: number }> {
  return {
    apiKey: 23,
    apiVersion: 3,
    apiName: 'OffsetForLeaderEpoch',
    async encode() {
      // No replica id; one topic with one partition, whose current leader epoch is unknown.
      const encoder = new Encoder().writeInt32(-1).writeInt32(1).writeString(topic).writeInt32(1);
      return encoder.writeInt32(partition).writeInt32(-1).writeInt32(epoch);
    },
    decode(payload) {
      const decoder = new Decoder(payload);
      decoder.forward(8); // throttle time, number of topics
      decoder.readString(); // topic
      decoder.forward(4); // number of partitions
      const errorCode = decoder.readInt16();
      decoder.forward(8); // partition, epoch
      return { errorCode, end: Number(decoder.readInt64()) };
    },
  };
}

/** Writes one encoded batch to each partition, and waits for all in-sync replicas. */
export function produce(
  transactionalId: string | null,
  batches: (Partition & { bytes: Buffer })[],
  timeoutMs: number,
): Request<{ topics: { topicName: string; partitions: (WithErrorCode & { partition: number })[] }[] }> {
  return {
    ...defined<object, never>('Produce', 7)({ acks: -1 }),
    async encode() {
      const topics = byTopic(batches.toSorted((a, b) => (a.topic < b.topic ? -1 : Number(a.topic > b.topic))));
      const encoder = new Encoder(batches.reduce((sum, { bytes }) => sum + bytes.length, 500));
      encoder.writeString(transactionalId).writeInt16(-1).writeInt32(timeoutMs).writeInt32(topics.length);
      for (const { topic, partitions } of topics) {
        encoder.writeString(topic).writeInt32(partitions.length);
        for (const { partition, bytes } of partitions) encoder.writeInt32(partition).writeBytes(bytes);
      }
      return encoder;
    },
  };
}
