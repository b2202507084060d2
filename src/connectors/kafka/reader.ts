import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../base/async/signal.js';
import { isThenable } from '../../base/async/when-known.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { SetupError } from '../../base/errors.js';
import { withFitting } from '../../dispatcher/headers.js';
import type { RejectedInput, SourceBatch, SourceContext, SplitLag, SplitReader } from '../../streams/source.js';
import { type Cluster, isRetriable, MissingTopic, placeOf, retryPauseMs } from './client/cluster.js';
import type { Fetched, Fetcher, PartitionFetch } from './client/fetcher.js';
import type { BufferOwner } from './client/memory-budget.js';
import { endOfEpoch, offsetAt } from './client/offsets.js';
import { isCompressed, recordsOf } from './client/read-batches.js';
import type { RecordCursor } from './client/record-cursor.js';
import { type AnyRecord, placeOfRecord, type RecordDecoder, recordDecoder, rejectionOf } from './decode.js';
import type { GroupCommitter } from './group-committer.js';
import { brokerError, Code, hasErrorCode } from './kafkajs/errors.js';
import type { Partition } from './kafkajs/requests.js';
import type { Position } from './position.js';
import { isRecordError } from './record-errors.js';
import type { SourceSettings } from './source-options.js';

const BATCH_RECORDS = 4000;
const BATCH_BYTES = 1024 * 1024;
/** A reader that has not been called for this long is idle: its buffers may be evicted if others need the memory. */
const IDLE_MS = 500;
/** The time limit for decoding one batch, which keeps batches coming when a user's decoder is slow. */
const BATCH_MS = 200;
/** For how long a fetch response's high watermark is trusted. Under backpressure, a buffered response can be older. */
const FRESH_MS = 500;

export interface ReaderParts {
  cluster: Cluster;
  fetcher: Fetcher;
  committer: GroupCommitter;
  settings: SourceSettings;
  context: SourceContext;
  release(): void;
}

type Batch = SourceBatch<AnyRecord, Position>;

/** Reads one partition. */
export class PartitionReader implements SplitReader<AnyRecord, Position>, BufferOwner {
  private readonly decode: RecordDecoder;
  private partitionFetch: PartitionFetch | undefined;
  /** The fetched data that is being returned to the job: the batches that are still encoded. */
  private fetched: Fetched | undefined;
  /** The place in the current batch. */
  private cursor: RecordCursor | undefined;
  private closed = false;
  /** When the last read ended, by `performance.now()`. Infinity during a read and before the first. */
  private lastReadAt = Infinity;
  private lastResponse: Pick<Fetched, 'highWatermark' | 'respondedAt'> | undefined;
  /**
   * Set while the partition is deleted and `onDataLoss` is `'continue'`: when to look for it again, in epoch
   * milliseconds.
   */
  private recheckAt: number | undefined;

  /**
   * @param unsaved Whether `position` has yet to be returned to the job in a batch.
   * @param atEarliest Whether `position` only stands for the log start offset, which may advance before the first fetch
   * without that being data loss.
   */
  constructor(
    private readonly parts: ReaderParts,
    private readonly partition: Partition,
    private position: Position,
    private unsaved: boolean,
    private atEarliest: boolean,
  ) {
    this.decode = recordDecoder(parts.settings, parts.context);
  }

  /** Validates the position's topic id, and fills in that id and the end offset where they are missing. */
  async prepare(): Promise<void> {
    if (this.parts.settings.end === undefined) delete this.position.end;
    if (this.ended) return;
    await this.checkSameTopic()
      .then(() => this.resolveEnd())
      .catch((error: unknown) => this.handleMissingTopic(error));
  }

  read(): Promise<Batch | undefined> {
    this.lastReadAt = Infinity;
    this.parts.fetcher.readers.add(this);
    const pending = (this.recheckAt === undefined ? this.next() : this.pollDeleted(this.recheckAt)).finally(() => {
      this.lastReadAt = performance.now();
      if (this.closed || this.ended) this.evict();
    });
    return unlessAborted(pending, this.parts.context.signal).catch((error: unknown) => {
      this.handleMissingTopic(error);
      return { records: [], position: { ...this.position } };
    });
  }

  checkpointed({ offset }: Position): Promise<void> {
    return this.parts.committer.add({ ...this.partition, offset });
  }

  /** The lag in offsets, some of which may be transaction markers or have been compacted away. */
  async lag(): Promise<SplitLag | undefined> {
    if (this.recheckAt !== undefined) return undefined;
    const { lastResponse } = this;
    const known = lastResponse && performance.now() - lastResponse.respondedAt < FRESH_MS ? lastResponse : undefined;
    const end =
      this.position.end ?? known?.highWatermark ?? (await offsetAt(this.parts.cluster, this.partition, 'latest'));
    return { amount: Math.max(0, end - this.position.offset), unit: 'records' };
  }

  async close(): Promise<void> {
    this.closed = true;
    this.partitionFetch?.end(new Error('The Kafka reader is closed.'));
    // A read that is in progress evicts when it ends.
    if (this.lastReadAt !== Infinity) this.evict();
    this.parts.fetcher.readers.delete(this);
    this.parts.release();
  }

  get isIdle(): boolean {
    return performance.now() - this.lastReadAt > IDLE_MS;
  }

  /** Drops all buffered data. The next read fetches again from the position. */
  evict(): void {
    this.setCursor(undefined);
    this.setFetched(undefined);
    this.stopFetching();
  }

  private setFetched(fetched: Fetched | undefined): void {
    this.fetched = fetched;
    this.parts.fetcher.fetched.set(this, fetched?.batches.reduce((sum, batch) => sum + batch.length, 0) ?? 0);
  }

  private setCursor(cursor: RecordCursor | undefined, decompressedBytes = 0): void {
    this.cursor = cursor;
    this.parts.fetcher.decompressed.set(this, decompressedBytes);
  }

  private async openBatch(batch: Buffer): Promise<void> {
    if (!isCompressed(batch)) return this.setCursor(await recordsOf(batch, this.partition));
    await this.parts.fetcher.decompressed.whenRoom(async () => {
      const cursor = this.closed ? undefined : await recordsOf(batch, this.partition);
      this.setCursor(cursor, cursor?.body.length);
    });
    if (this.closed) throw new Error('The Kafka reader is closed.');
  }

  private get ended(): boolean {
    return this.position.offset >= (this.position.end ?? Infinity);
  }

  private async next(): Promise<Batch | undefined> {
    if (!this.unsaved) await this.resolveEnd();
    if (this.unsaved) {
      this.unsaved = false;
      return { records: [], position: { ...this.position } };
    }
    if (this.ended) return undefined;
    if (!this.fetched) this.setFetched(await this.fetch());
    return this.decodeBatch(this.fetched!);
  }

  private handleMissingTopic(error: unknown): void {
    if (!(error instanceof MissingTopic)) throw error;
    this.reportDataLoss(`The partition was deleted when the job had read it up to offset ${this.position.offset}`);
    this.recheckAt = 0;
  }

  /**
   * Reads a deleted partition. It reports being caught up, so as not to hold back the watermark, and checks from time
   * to time whether the topic has been recreated.
   */
  private async pollDeleted(recheckAt: number): Promise<Batch | undefined> {
    const { cluster, settings } = this.parts;
    if (settings.end !== undefined) return undefined;
    if (Date.now() < recheckAt) await sleep(BATCH_MS);
    else if (((await cluster.allTopics()).get(this.partition.topic) ?? 0) > this.partition.partition) {
      this.recheckAt = undefined;
      await this.checkSameTopic();
    } else this.recheckAt = Date.now() + settings.discoverEveryMs;
    return { records: [], position: { ...this.position }, caughtUp: this.recheckAt !== undefined };
  }

  /**
   * Fixes a bounded split's end offset, once its end time has come. The end is the high watermark, not the last stable
   * offset, so that committed records after an open transaction are included.
   */
  private async resolveEnd(): Promise<void> {
    const { end } = this.parts.settings;
    if (end === undefined || this.position.end !== undefined || (end !== 'latest' && Date.now() < end)) return;
    this.position.end = await offsetAt(this.parts.cluster, this.partition, 'latest');
    this.unsaved = true;
  }

  private async decodeBatch(fetched: Fetched): Promise<Batch> {
    const { settings, fetcher } = this.parts;
    const maxBytes = Math.min(BATCH_BYTES, fetcher.bytesPerRead);
    const records: AnyRecord[] = [];
    const rejected: RejectedInput[] = [];
    const deadline = performance.now() + BATCH_MS;
    for (let bytes = 0; bytes < maxBytes && records.length + rejected.length < BATCH_RECORDS; ) {
      const { cursor } = this;
      if (!cursor?.next()) {
        this.setCursor(undefined);
        // Return the records decoded so far, rather than wait for memory to decompress the next batch.
        if (bytes > 0 && fetched.batches.length > 0 && !fetcher.decompressed.hasRoom) break;
        const batch = fetched.batches.shift();
        if (batch) await this.openBatch(batch);
        else {
          this.position.offset = Math.min(fetched.next, this.position.end ?? Infinity);
          this.setFetched(undefined);
          break;
        }
      } else if (this.advancePast(cursor)) {
        bytes += cursor.size;
        try {
          enterUserCode(cursor.offset);
          const decoded = this.decode(cursor);
          records.push(isThenable(decoded) ? await decoded : decoded);
        } catch (error) {
          if (!isRecordError(error)) throw error;
          rejected.push(rejectionOf(cursor.raw(), error));
        }
        if ((settings.decode || settings.decodeKey) && performance.now() > deadline) break;
      } else if (this.ended) break;
    }
    if (this.ended) this.partitionFetch?.end(new Error('The split has ended.'));
    const { pickHeaders } = settings;
    return {
      records,
      rejected,
      position: { ...this.position },
      // Compare with the high watermark: records after an open transaction are unread too, and the job's watermark must
      // not pass them.
      caughtUp: this.position.offset >= fetched.highWatermark && performance.now() - fetched.respondedAt < FRESH_MS,
      placeOf: (index) => placeOfRecord(records[index]!),
      ...(pickHeaders && { headersOf: (index) => withFitting(undefined, pickHeaders(records[index]!.headers)) }),
    };
  }

  /** Advances the position past a record, or to the split's end. Returns whether the job is to get the record. */
  private advancePast({ offset, timestamp }: RecordCursor): boolean {
    const { position } = this;
    const { end } = this.parts.settings;
    if (offset < position.offset) return false;
    if (typeof end === 'number' && timestamp >= end) position.end = Math.min(offset, position.end ?? Infinity);
    position.offset = Math.min(offset + 1, position.end ?? Infinity);
    if (offset >= (position.end ?? Infinity)) return false;
    if (position.skipUntil === undefined) return true;
    if (timestamp < position.skipUntil) return false;
    delete position.skipUntil;
    return true;
  }

  private async fetch(): Promise<Fetched> {
    const { cluster, fetcher } = this.parts;
    for (let failingSince: number | undefined; ; ) {
      try {
        if (!this.partitionFetch) {
          if (failingSince !== undefined) await this.checkSameTopic();
          this.partitionFetch = await fetcher.startFetching(this.partition, this.position.offset, this);
          if (this.closed) await this.close();
        }
        const fetched = await this.partitionFetch.take();
        if (!(await this.continuesLog(fetched))) {
          this.stopFetching();
          continue;
        }
        if (fetched.epoch !== undefined && fetched.epoch >= 0) this.position.epoch = fetched.epoch;
        this.atEarliest = false;
        this.lastResponse = { highWatermark: fetched.highWatermark, respondedAt: fetched.respondedAt };
        return fetched;
      } catch (error) {
        this.stopFetching();
        if (this.closed) throw error;
        cluster.invalidateMetadata(this.partition.topic);
        failingSince ??= performance.now();
        const pauseMs = retryPauseMs(failingSince);
        if (pauseMs === undefined) throw error;
        if (hasErrorCode(error, Code.offsetOutOfRange)) await this.handleOffsetOutOfRange();
        else if (!isRetriable(error)) throw error;
        await sleep(pauseMs);
      }
    }
  }

  private stopFetching(): void {
    this.partitionFetch?.end(new Error('The reader has moved.'));
    this.partitionFetch = undefined;
  }

  /**
   * Whether the fetched data continues the log that was read so far. If not, the position has been moved to where
   * reading can go on.
   */
  private async continuesLog({ topicId, epoch }: Fetched): Promise<boolean> {
    const { position } = this;
    if (topicId !== undefined) {
      position.topicId ??= topicId;
      if (topicId !== position.topicId) {
        await this.checkSameTopic();
        if (this.position !== position) return false;
        throw brokerError(Code.leaderNotAvailable, `agree on the id of ${placeOf(this.partition)}`);
      }
    }
    return epoch === undefined || epoch === position.epoch || !(await this.rewindIfTruncated());
  }

  /**
   * Detects log truncation, where a new leader lacks records that were already read, and rewinds to the point of
   * divergence. Returns whether it did.
   */
  private async rewindIfTruncated(): Promise<boolean> {
    const { position, partition } = this;
    const { cluster } = this.parts;
    const end = position.epoch === undefined ? undefined : await endOfEpoch(cluster, partition, position.epoch);
    if (end === undefined || end >= position.offset) return false;
    this.reportDataLoss(`Kafka has lost offsets ${end} to ${position.offset - 1}, which the job had read`);
    position.offset = end;
    delete position.epoch;
    if (position.end !== undefined) position.end = Math.min(position.end, await offsetAt(cluster, partition, 'latest'));
    return true;
  }

  private async checkSameTopic(): Promise<void> {
    const { cluster } = this.parts;
    const { topicId: before, offset } = this.position;
    const topicId = await cluster.topicId(this.partition.topic);
    if (topicId === undefined) return;
    if (before === undefined || before === topicId) {
      this.position.topicId = topicId;
      return;
    }
    cluster.invalidateMetadata(this.partition.topic);
    if ((await cluster.partitionCount(this.partition.topic)) <= this.partition.partition) {
      throw new MissingTopic(`Kafka has no ${placeOf(this.partition)}.`);
    }
    this.reportDataLoss(`The topic was deleted and made again since the job read it up to offset ${offset}`);
    this.position = { offset: await offsetAt(cluster, this.partition, 'earliest'), topicId };
    await this.resolveEnd();
  }

  private async handleOffsetOutOfRange(): Promise<void> {
    const { cluster } = this.parts;
    await this.checkSameTopic();
    const { position } = this;
    const { offset } = position;
    const earliest = await offsetAt(cluster, this.partition, 'earliest');
    if (offset < earliest) {
      const lastLost = Math.min(earliest, position.end ?? Infinity) - 1;
      if (!this.atEarliest)
        this.reportDataLoss(`Offsets ${offset} to ${lastLost} were deleted before the job read them`);
      position.offset = earliest;
      return;
    }
    if (await this.rewindIfTruncated()) return;
    const latest = await offsetAt(cluster, this.partition, 'latest');
    if (offset <= latest) return;
    this.reportDataLoss(`The job needs offset ${offset}, but the log was cut back and ends at offset ${latest}`);
    // Without a topic id, this may also be a recreated topic, of which nothing has been read.
    position.offset = position.topicId === undefined ? earliest : latest;
    if (position.end !== undefined) position.end = Math.min(position.end, latest);
  }

  /** Reports data loss: throws, or only warns with `onDataLoss: 'continue'`. */
  private reportDataLoss(what: string): void {
    const { settings, context } = this.parts;
    const message = `${what} (Kafka ${placeOf(this.partition)}, source '${context.id}')`;
    if (settings.onDataLoss === 'stop') {
      throw new SetupError(`${message}: set onDataLoss to 'continue' to go on with what is there.`);
    }
    context.log.warn(`${message}. Going on with what is there.`);
  }
}
