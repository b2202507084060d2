import { show } from '../../../base/describe.js';
import { type Address, addressText } from '../connection-options.js';
import { brokerError, Code, hasErrorCode, mustSucceed, Unreachable } from '../kafkajs/errors.js';
import * as requests from '../kafkajs/requests.js';
import type { Channel } from './channel.js';
import { type Cluster, isRetriable, placeOf } from './cluster.js';
import type { KafkaCompression } from './compression.js';
import type { GroupOffset } from './offsets.js';
import { type OutgoingRecord, sizeOf, writeBatch } from './write-batch.js';

/** Well below the 1 MiB that brokers accept by default. */
const BATCH_BYTES = 512 * 1024;
const REPLICATION_TIMEOUT_MS = 15_000;
const SEQUENCE_WRAP = 2 ** 31;

/** Error codes that are caused by a record or the size of a batch. The broker writes nothing of such a batch. */
const BAD_RECORD = [Code.messageTooLarge, Code.recordListTooLarge, Code.invalidTimestamp, Code.invalidRecord];

/** Records for one partition, in order. */
export interface PartitionRecords<R extends OutgoingRecord> extends requests.Partition {
  records: R[];
}

/** A record that the broker will never accept, with the reason. */
export type Refused<R> = [record: R, error: Error];

/**
 * The progress of sending one partition's records. A retried batch keeps its bytes and sequence number, so the broker
 * stores it once.
 */
interface Progress<R extends OutgoingRecord> extends PartitionRecords<R> {
  /** How many of the records have been acknowledged or refused. */
  sent: number;
  /** The most records in the next batch. It halves after a refused batch, and doubles after an acknowledged one. */
  maxRecords: number;
  batch?: { count: number; bytes: Buffer } | undefined;
}

export interface ProducerSettings {
  compression: KafkaCompression;
  transaction?: { id: string; timeoutMs: number } | undefined;
}

/**
 * An idempotent producer, with or without transactions. It takes one call at a time, and cannot be used after an error.
 */
export class Producer {
  private readonly sequences = new Map<string, number>();
  /** The partitions and groups that have been added to the open transaction. */
  private readonly inTransaction = new Set<string>();
  private abandoned = false;

  private constructor(
    private readonly cluster: Cluster,
    private readonly identity: requests.ProducerIdentity,
    private readonly compression: KafkaCompression,
  ) {}

  /** When this resolves, older producers of the transactional id are fenced and their last transaction has ended. */
  static async start(cluster: Cluster, { compression, transaction }: ProducerSettings): Promise<Producer> {
    const transactionalId = transaction?.id ?? null;
    const request = requests.initProducerId({ transactionalId, transactionTimeout: transaction?.timeoutMs ?? -1 });
    const init = async (channel: Channel): Promise<Producer> => {
      const { errorCode, producerId, producerEpoch } = await channel.send(request);
      const which = transaction ? ` with transactional id ${show(transaction.id)}` : '';
      const hint =
        errorCode === Code.clusterNotAuthorized ? ', which before Kafka 2.8 takes the ACL IdempotentWrite' : '';
      mustSucceed(errorCode, `start a producer${which}${hint}`);
      return new Producer(cluster, { transactionalId, producerId, producerEpoch }, compression);
    };
    if (transaction) return cluster.atCoordinator('transaction', transaction.id, init);
    return cluster.retrying(() => cluster.askAny(init));
  }

  /** Resolves once every record has been acknowledged or refused, and returns the refused ones. */
  async send<R extends OutgoingRecord>(partitionsToSend: PartitionRecords<R>[]): Promise<Refused<R>[]> {
    const refused: Refused<R>[] = [];
    this.checkNotAbandoned();
    await this.addToTransaction(partitionsToSend);
    let open: Progress<R>[] = partitionsToSend.map((partitionRecords) => ({
      ...partitionRecords,
      sent: 0,
      maxRecords: Infinity,
    }));
    while (open.length > 0) {
      for (const partitionRecords of open) partitionRecords.batch = await this.nextBatch(partitionRecords);
      const unanswered = (): Progress<R>[] => open.filter(({ batch }) => batch);
      await this.cluster.retrying(
        () => this.produceBatches(unanswered(), refused),
        () => {
          for (const { topic } of unanswered()) this.cluster.invalidateMetadata(topic);
        },
      );
      open = open.filter(({ sent, records }) => sent < records.length);
    }
    return refused;
  }

  /** Makes a group's offset part of the transaction. */
  async sendOffset(groupId: string, offset: GroupOffset): Promise<void> {
    const action = `add the group ${show(groupId)} to a transaction`;
    this.checkNotAbandoned();
    this.inTransaction.add(groupId);
    await this.atCoordinator(async (channel) => {
      mustSucceed((await channel.send(requests.addOffsetsToTxn({ ...this.identity, groupId }))).errorCode, action);
    });
    const request = requests.txnOffsetCommit({ ...this.identity, groupId, topics: requests.byTopic([offset]) });
    await this.cluster.atCoordinator('group', groupId, async (channel) => {
      const { errorCode } = (await channel.send(request)).topics[0]!.partitions[0]!;
      mustSucceed(errorCode, `store an offset of ${placeOf(offset)} in the group ${show(groupId)}`);
    });
  }

  async commit(): Promise<void> {
    this.checkNotAbandoned();
    await this.end('commit');
  }

  /**
   * Aborts the open transaction, if any, and closes the producer. The records of a concurrent call are never committed.
   */
  async abandon(): Promise<void> {
    this.abandoned = true;
    await this.end('abort');
  }

  private checkNotAbandoned(): void {
    if (this.abandoned) throw new Error('The Kafka writer is closed.');
  }

  private async end(outcome: 'commit' | 'abort'): Promise<void> {
    if (this.inTransaction.size === 0) return;
    this.inTransaction.clear();
    const request = requests.endTxn({ ...this.identity, transactionResult: outcome === 'commit' });
    await this.atCoordinator(async (channel) => {
      // An unanswered EndTxn may still arrive, and could then commit a part of the next transaction. So it is never
      // retried: the writer fails, and the next producer's epoch fences the late request.
      const { errorCode } = await channel.send(request).catch((error: unknown) => {
        throw error instanceof Unreachable ? new Error(error.message, { cause: error }) : error;
      });
      mustSucceed(errorCode, `${outcome} a transaction`);
    });
  }

  private atCoordinator(attempt: (channel: Channel) => Promise<void>): Promise<void> {
    return this.cluster.atCoordinator('transaction', this.identity.transactionalId!, attempt);
  }

  private async addToTransaction(partitions: requests.Partition[]): Promise<void> {
    const missing = partitions.filter((partition) => !this.inTransaction.has(placeOf(partition)));
    if (this.identity.transactionalId === null || missing.length === 0) return;
    for (const partition of missing) this.inTransaction.add(placeOf(partition));
    const topics = [...new Set(missing.map(({ topic }) => topic))].map((topic) => ({
      topic,
      partitions: missing.filter((each) => each.topic === topic).map(({ partition }) => partition),
    }));
    await this.atCoordinator(async (channel) => {
      const { errors } = await channel.send(requests.addPartitionsToTxn({ ...this.identity, topics }));
      const failures = errors.flatMap(({ topic, partitionErrors }) =>
        partitionErrors.filter(({ errorCode }) => errorCode !== 0).map(({ errorCode }) => ({ topic, errorCode })),
      );
      const failure = failures.find(({ errorCode }) => errorCode !== Code.notAttempted) ?? failures[0];
      if (failure) throw brokerError(failure.errorCode, `add the topic ${show(failure.topic)} to a transaction`);
    });
  }

  private async nextBatch<R extends OutgoingRecord>(partitionRecords: Progress<R>): Promise<Progress<R>['batch']> {
    const { records, sent } = partitionRecords;
    const limit = Math.min(records.length - sent, partitionRecords.maxRecords);
    let count = 1;
    for (let size = sizeOf(records[sent]!); count < limit; count++) {
      size += sizeOf(records[sent + count]!);
      if (size > BATCH_BYTES) break;
    }
    const sequence = this.sequences.get(placeOf(partitionRecords)) ?? 0;
    return {
      count,
      bytes: await writeBatch(records.slice(sent, sent + count), this.identity, sequence, this.compression),
    };
  }

  /** Sends each pending batch to its leader. A batch stays pending unless a response names its partition. */
  private async produceBatches<R extends OutgoingRecord>(
    partitionsToSend: Progress<R>[],
    refused: Refused<R>[],
  ): Promise<void> {
    const byLeader = new Map<string, { leader: Address; led: Progress<R>[] }>();
    for (const partitionRecords of partitionsToSend) {
      const leader = await this.cluster.leaderOf(partitionRecords);
      const entry = byLeader.get(addressText(leader)) ?? { leader, led: [] };
      byLeader.set(addressText(leader), entry);
      entry.led.push(partitionRecords);
    }
    const failures: unknown[] = [];
    const requestsInFlight = [...byLeader.values()].map(async ({ leader, led }) => {
      const batches = led.map(({ topic, partition, batch }) => ({ topic, partition, bytes: batch!.bytes }));
      const request = requests.produce(this.identity.transactionalId, batches, REPLICATION_TIMEOUT_MS);
      const { topics } = await this.cluster.channel(leader, 'produce').send(request);
      for (const partitionRecords of led) {
        const answers = topics.find(({ topicName }) => topicName === partitionRecords.topic)?.partitions;
        const code = answers?.find(({ partition }) => partition === partitionRecords.partition)?.errorCode;
        const failure = this.handleResponse(partitionRecords, code ?? Code.leaderNotAvailable, refused);
        if (failure) failures.push(failure);
      }
    });
    await Promise.all(requestsInFlight.map((pending) => pending.catch((error: unknown) => failures.push(error))));
    if (failures.length > 0) throw failures.find((failure) => !isRetriable(failure)) ?? failures[0];
  }

  /** Handles the error code for one batch. Returns the error if the batch is still pending. */
  private handleResponse<R extends OutgoingRecord>(
    partitionRecords: Progress<R>,
    code: number,
    refused: Refused<R>[],
  ): Error | undefined {
    const { count } = partitionRecords.batch!;
    const place = placeOf(partitionRecords);
    if (code === 0 || code === Code.duplicateSequence) {
      this.sequences.set(place, ((this.sequences.get(place) ?? 0) + count) % SEQUENCE_WRAP);
      partitionRecords.sent += count;
      partitionRecords.maxRecords *= 2;
    } else {
      const failure = brokerError(code, `write to ${place}`);
      if (!hasErrorCode(failure, ...BAD_RECORD)) return failure;
      // Halving the batch isolates the bad record, or finds a size that the topic accepts.
      if (count > 1) partitionRecords.maxRecords = Math.ceil(count / 2);
      else refused.push([partitionRecords.records[partitionRecords.sent++]!, failure]);
    }
    partitionRecords.batch = undefined;
    return undefined;
  }
}
