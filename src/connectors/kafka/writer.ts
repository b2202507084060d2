import { randomInt } from 'node:crypto';
import { unlessAborted, within } from '../../base/async/signal.js';
import { isThenable } from '../../base/async/when-known.js';
import type { SinkBatch, SinkChunk, SinkWriter } from '../../streams/sink.js';
import type { Cluster } from './client/cluster.js';
import { partitionOf } from './client/partitioner.js';
import type { PartitionRecords, Producer } from './client/producer.js';
import { sizeOf } from './client/write-batch.js';
import { type Encoded, encodeRecord } from './encode.js';
import type { PositionStore } from './position-store.js';
import { isRecordError } from './record-errors.js';
import type { SinkSettings } from './sink-options.js';

/** Encoded records are buffered up to this size before they are sent, to save round trips. */
const SEND_BYTES = 1024 * 1024;
/** Records without a key move on to the next partition after this many bytes, as with Kafka's sticky partitioner. */
const STICKY_BYTES = 16 * 1024;
const RENEW_EVERY_MS = 3_600_000;
const ABORT_TIMEOUT_MS = 2000;

export interface WriterParts<T> {
  cluster: Cluster;
  producer: Producer;
  /** Absent without transactions. */
  store: PositionStore | undefined;
  settings: SinkSettings<T>;
  signal: AbortSignal;
}

/** Writes one lane, over connections of its own. */
export class LaneWriter<T> implements SinkWriter<T> {
  private readonly renewal: NodeJS.Timeout;
  private lastWork: Promise<void> = Promise.resolve();
  private closing: Promise<void> | undefined;
  private keylessBytes = randomInt(2 ** 30);

  constructor(private readonly parts: WriterParts<T>) {
    this.renewal = setInterval(() => this.renew(), RENEW_EVERY_MS).unref();
  }

  get position(): string | undefined {
    return this.parts.store?.position;
  }

  write(batch: SinkBatch<T>): Promise<void> {
    return unlessAborted(
      this.serialized(() => this.writeAll(batch)),
      this.parts.signal,
    );
  }

  /**
   * Aborts the open transaction, which would otherwise block `read_committed` consumers of its partitions until it
   * times out.
   */
  close(): Promise<void> {
    clearInterval(this.renewal);
    this.closing ??= within(ABORT_TIMEOUT_MS, this.parts.producer.abandon()).then(() => this.parts.cluster.close());
    return this.closing;
  }

  /**
   * Runs `work` after all earlier work. A failure leaves the producer's state unknown, so it closes the writer, and all
   * later work fails with the same error.
   */
  private serialized(work: () => Promise<void>): Promise<void> {
    this.lastWork = this.lastWork.then(work).catch(async (error: unknown) => {
      await this.close();
      throw error;
    });
    return this.lastWork;
  }

  /**
   * Commits the position again, so that an idle lane's position and transactional id do not expire. If this fails, the
   * next write throws.
   */
  private renew(): void {
    const { store, producer } = this.parts;
    this.serialized(async () => {
      if (store?.position !== undefined) await store.commit(producer, store.position);
    }).catch(() => {});
  }

  private async writeAll(batch: SinkBatch<T>): Promise<void> {
    const { producer, store, settings, signal } = this.parts;
    let topic = typeof settings.topic === 'string' ? settings.topic : undefined;
    let pending: Encoded<T>[] = [];
    let pendingBytes = 0;
    const send = async (): Promise<void> => {
      signal.throwIfAborted();
      const refused = await producer.send(await this.groupByPartition(pending));
      // The dead letters of refused records must be stored before the position moves past those records.
      await Promise.all(refused.map(([{ record }, error]) => batch.reject(record, error)));
      pending = [];
      pendingBytes = 0;
    };
    for await (const chunk of batch.chunks) {
      for (const encoded of await this.encode(chunk, batch)) {
        topic ??= encoded.topic;
        pending.push(encoded);
        pendingBytes += sizeOf(encoded);
        if (pendingBytes >= SEND_BYTES) await send();
      }
    }
    await send();
    await store?.commit(producer, batch.position, topic);
  }

  private async encode(chunk: SinkChunk<T>, batch: SinkBatch<T>): Promise<Encoded<T>[]> {
    const records: Encoded<T>[] = [];
    for (const [index, record] of chunk.records.entries()) {
      try {
        const encoded = encodeRecord(chunk, index, this.parts.settings);
        records.push(isThenable(encoded) ? await encoded : encoded);
      } catch (error) {
        if (!isRecordError(error)) throw error;
        await batch.reject(record, error);
      }
    }
    return records;
  }

  private async groupByPartition(records: Encoded<T>[]): Promise<PartitionRecords<Encoded<T>>[]> {
    const topics = new Map<string, PartitionRecords<Encoded<T>>[]>();
    for (const record of records) {
      const { topic, key } = record;
      if (!topics.has(topic)) {
        const length = await this.parts.cluster.partitionCount(topic);
        const empty = Array.from({ length }, (_, partition) => ({ topic, partition, records: [] }));
        topics.set(topic, empty);
      }
      const partitions = topics.get(topic)!;
      if (!key) this.keylessBytes += sizeOf(record);
      const sticky = Math.floor(this.keylessBytes / STICKY_BYTES) % partitions.length;
      partitions[key ? partitionOf(key, partitions.length) : sticky]!.records.push(record);
    }
    return [...topics.values()].flat().filter((group) => group.records.length > 0);
  }
}
