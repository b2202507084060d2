import { randomInt } from 'node:crypto';
import { unlessAborted, within } from '../../base/async/signal.js';
import { isThenable } from '../../base/async/when-known.js';
import type { SinkBatch, SinkChunk, SinkWriter } from '../../streams/sink.js';
import type { Cluster } from './client/cluster.js';
import { partitionOf } from './client/partitioner.js';
import type { Load, Producer } from './client/producer.js';
import { sizeOf } from './client/write-batch.js';
import { type Encoded, encodeRecord } from './encode.js';
import type { PositionStore } from './position-store.js';
import type { SinkSettings } from './sink-options.js';
import { blamesRecord } from './user-faults.js';

/** Small chunks are gathered up to this size, to save round trips. */
const SEND_BYTES = 1024 * 1024;
/** Records without a key stay on one partition for this long a run. */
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
  private lastTurn: Promise<void> = Promise.resolve();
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
      this.inTurn(() => this.writeAll(batch)),
      this.parts.signal,
    );
  }

  /** A transaction left open would hold up every reader of its partitions until it times out. */
  close(): Promise<void> {
    clearInterval(this.renewal);
    this.closing ??= within(ABORT_TIMEOUT_MS, this.parts.producer.abandon()).then(() => this.parts.cluster.close());
    return this.closing;
  }

  /** After a failure the producer's state is unknown, so every later turn fails in the same way. */
  private inTurn(work: () => Promise<void>): Promise<void> {
    this.lastTurn = this.lastTurn.then(work).catch(async (error: unknown) => {
      await this.close();
      throw error;
    });
    return this.lastTurn;
  }

  /** Keeps an idle lane's position and transactional id from expiring. The next write reports a failure. */
  private renew(): void {
    const { store, producer } = this.parts;
    this.inTurn(async () => {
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
      const refused = await producer.send(await this.loadsOf(pending));
      // Their dead letters must be safe before the position says that these records are done with.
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
        if (!blamesRecord(error)) throw error;
        await batch.reject(record, error);
      }
    }
    return records;
  }

  private async loadsOf(records: Encoded<T>[]): Promise<Load<Encoded<T>>[]> {
    const topics = new Map<string, Load<Encoded<T>>[]>();
    for (const record of records) {
      const { topic, key } = record;
      if (!topics.has(topic)) {
        const length = await this.parts.cluster.partitionCount(topic);
        const empty = Array.from({ length }, (_, partition) => ({ topic, partition, records: [] }));
        topics.set(topic, empty);
      }
      const loads = topics.get(topic)!;
      if (!key) this.keylessBytes += sizeOf(record);
      const sticky = Math.floor(this.keylessBytes / STICKY_BYTES) % loads.length;
      loads[key ? partitionOf(key, loads.length) : sticky]!.records.push(record);
    }
    return [...topics.values()].flat().filter((load) => load.records.length > 0);
  }
}
