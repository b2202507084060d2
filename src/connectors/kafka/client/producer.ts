import { show } from '../../../base/describe.js';
import { type Address, addressText } from '../connection-options.js';
import { Code, isRefusal, mustSucceed, refusal, Unreachable } from '../kafkajs/errors.js';
import * as requests from '../kafkajs/requests.js';
import type { Channel } from './channel.js';
import { type Cluster, isPassing, placeOf } from './cluster.js';
import type { KafkaCompression } from './compression.js';
import type { GroupOffset } from './offsets.js';
import { type OutgoingRecord, sizeOf, writeBatch } from './write-batch.js';

/** Well below the 1 MiB that brokers accept by default. */
const BATCH_BYTES = 512 * 1024;
const REPLICATION_TIMEOUT_MS = 15_000;
const SEQUENCE_WRAP = 2 ** 31;

/** Codes for which some record of the batch is to blame. Nothing of such a batch is written. */
const BAD_RECORD = [Code.messageTooLarge, Code.recordListTooLarge, Code.invalidTimestamp, Code.invalidRecord];

/** Records for one partition, in order. */
export interface Load<R extends OutgoingRecord> extends requests.Partition {
  records: R[];
}

/** A record that the broker can never take, and why. */
export type Refused<R> = [record: R, error: Error];

/** A load under way. A batch that is retried keeps its bytes and sequence number, so the broker stores it once. */
interface Progress<R extends OutgoingRecord> extends Load<R> {
  sent: number;
  maxRecords: number;
  batch?: { count: number; bytes: Buffer } | undefined;
}

export interface ProducerSettings {
  compression: KafkaCompression;
  transaction?: { id: string; timeoutMs: number } | undefined;
}

/** An idempotent producer, with or without transactions, for one call at a time. After an error it is of no more use. */
export class Producer {
  private readonly sequences = new Map<string, number>();
  /** The partitions and groups of the open transaction. */
  private readonly enlisted = new Set<string>();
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

  /** Resolves once every record has been acknowledged by its partition's leader, but for those it gives back. */
  async send<R extends OutgoingRecord>(loads: Load<R>[]): Promise<Refused<R>[]> {
    const refused: Refused<R>[] = [];
    this.checkNotAbandoned();
    await this.enlist(loads);
    let open: Progress<R>[] = loads.map((load) => ({ ...load, sent: 0, maxRecords: Infinity }));
    while (open.length > 0) {
      for (const load of open) load.batch = await this.nextBatch(load);
      const unanswered = (): Progress<R>[] => open.filter(({ batch }) => batch);
      await this.cluster.retrying(
        () => this.offer(unanswered(), refused),
        () => {
          for (const { topic } of unanswered()) this.cluster.forget(topic);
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
    this.enlisted.add(groupId);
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

  /** Aborts the open transaction, if any. It may overlap another call, whose records are then never committed. */
  async abandon(): Promise<void> {
    this.abandoned = true;
    await this.end('abort');
  }

  private checkNotAbandoned(): void {
    if (this.abandoned) throw new Error('The Kafka writer is closed.');
  }

  private async end(outcome: 'commit' | 'abort'): Promise<void> {
    if (this.enlisted.size === 0) return;
    this.enlisted.clear();
    const request = requests.endTxn({ ...this.identity, transactionResult: outcome === 'commit' });
    await this.atCoordinator(async (channel) => {
      // An unanswered request may still arrive, and would then commit a part of the next transaction.
      // So it is never sent again: the next producer's epoch makes it harmless.
      const { errorCode } = await channel.send(request).catch((error: unknown) => {
        throw error instanceof Unreachable ? new Error(error.message, { cause: error }) : error;
      });
      mustSucceed(errorCode, `${outcome} a transaction`);
    });
  }

  private atCoordinator(attempt: (channel: Channel) => Promise<void>): Promise<void> {
    return this.cluster.atCoordinator('transaction', this.identity.transactionalId!, attempt);
  }

  private async enlist(partitions: requests.Partition[]): Promise<void> {
    const missing = partitions.filter((partition) => !this.enlisted.has(placeOf(partition)));
    if (this.identity.transactionalId === null || missing.length === 0) return;
    for (const partition of missing) this.enlisted.add(placeOf(partition));
    const topics = [...new Set(missing.map(({ topic }) => topic))].map((topic) => ({
      topic,
      partitions: missing.filter((each) => each.topic === topic).map(({ partition }) => partition),
    }));
    await this.atCoordinator(async (channel) => {
      const { errors } = await channel.send(requests.addPartitionsToTxn({ ...this.identity, topics }));
      const faults = errors.flatMap(({ topic, partitionErrors }) =>
        partitionErrors.filter(({ errorCode }) => errorCode !== 0).map(({ errorCode }) => ({ topic, errorCode })),
      );
      const fault = faults.find(({ errorCode }) => errorCode !== Code.notAttempted) ?? faults[0];
      if (fault) throw refusal(fault.errorCode, `add the topic ${show(fault.topic)} to a transaction`);
    });
  }

  private async nextBatch<R extends OutgoingRecord>(load: Progress<R>): Promise<Progress<R>['batch']> {
    const { records, sent } = load;
    const limit = Math.min(records.length - sent, load.maxRecords);
    let count = 1;
    for (let size = sizeOf(records[sent]!); count < limit; count++) {
      size += sizeOf(records[sent + count]!);
      if (size > BATCH_BYTES) break;
    }
    const sequence = this.sequences.get(placeOf(load)) ?? 0;
    return {
      count,
      bytes: await writeBatch(records.slice(sent, sent + count), this.identity, sequence, this.compression),
    };
  }

  /** Sends each batch to its leader. A load loses its batch only on an answer that names its partition. */
  private async offer<R extends OutgoingRecord>(loads: Progress<R>[], refused: Refused<R>[]): Promise<void> {
    const byLeader = new Map<string, { leader: Address; share: Progress<R>[] }>();
    for (const load of loads) {
      const leader = await this.cluster.leaderOf(load);
      const entry = byLeader.get(addressText(leader)) ?? { leader, share: [] };
      byLeader.set(addressText(leader), entry);
      entry.share.push(load);
    }
    const faults: unknown[] = [];
    const offers = [...byLeader.values()].map(async ({ leader, share }) => {
      const batches = share.map(({ topic, partition, batch }) => ({ topic, partition, bytes: batch!.bytes }));
      const request = requests.produce(this.identity.transactionalId, batches, REPLICATION_TIMEOUT_MS);
      const { topics } = await this.cluster.channel(leader, 'produce').send(request);
      for (const load of share) {
        const answers = topics.find(({ topicName }) => topicName === load.topic)?.partitions;
        const code = answers?.find(({ partition }) => partition === load.partition)?.errorCode;
        const fault = this.settle(load, code ?? Code.leaderNotAvailable, refused);
        if (fault) faults.push(fault);
      }
    });
    await Promise.all(offers.map((offer) => offer.catch((error: unknown) => faults.push(error))));
    if (faults.length > 0) throw faults.find((fault) => !isPassing(fault)) ?? faults[0];
  }

  /** Acts on the answer for one batch, and gives the fault if that batch is still owed. */
  private settle<R extends OutgoingRecord>(load: Progress<R>, code: number, refused: Refused<R>[]): Error | undefined {
    const { count } = load.batch!;
    const place = placeOf(load);
    if (code === 0 || code === Code.duplicateSequence) {
      this.sequences.set(place, ((this.sequences.get(place) ?? 0) + count) % SEQUENCE_WRAP);
      load.sent += count;
      load.maxRecords *= 2;
    } else {
      const fault = refusal(code, `write to ${place}`);
      if (!isRefusal(fault, ...BAD_RECORD)) return fault;
      // Halving finds the record to blame, or a size that the topic accepts.
      if (count > 1) load.maxRecords = Math.ceil(count / 2);
      else refused.push([load.records[load.sent++]!, fault]);
    }
    load.batch = undefined;
    return undefined;
  }
}
