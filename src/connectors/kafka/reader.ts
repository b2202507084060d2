import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../base/async/signal.js';
import { isThenable } from '../../base/async/when-known.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { SetupError } from '../../base/errors.js';
import type { RejectedInput, SourceBatch, SourceContext, SplitLag, SplitReader } from '../../streams/source.js';
import type { Holder } from './client/budget.js';
import { type Cluster, isPassing, MissingTopic, placeOf, retryPauseMs } from './client/cluster.js';
import type { Feed, Fetched, Fetcher } from './client/fetcher.js';
import { endOfEpoch, offsetAt } from './client/offsets.js';
import { isCompressed, recordsOf } from './client/read-batches.js';
import type { RecordCursor } from './client/record-cursor.js';
import { type AnyRecord, placeOfRecord, type RecordDecoder, recordDecoder, rejectionOf } from './decode.js';
import type { GroupReport } from './group-report.js';
import { Code, isRefusal, refusal } from './kafkajs/errors.js';
import type { Partition } from './kafkajs/requests.js';
import type { Position } from './position.js';
import type { SourceSettings } from './source-options.js';
import { blamesRecord } from './user-faults.js';

const BATCH_RECORDS = 4000;
const BATCH_BYTES = 1024 * 1024;
/** A reader that has not been read for this long gives up what it has fetched, if others need the memory. */
const IDLE_MS = 500;
/** Keeps batches coming when a decoder is slow. */
const BATCH_MS = 200;
/** An older answer, held up by backpressure, says nothing about what is unread now. */
const FRESH_MS = 500;

export interface ReaderParts {
  cluster: Cluster;
  fetcher: Fetcher;
  report: GroupReport;
  settings: SourceSettings;
  context: SourceContext;
  release(): void;
}

type Batch = SourceBatch<AnyRecord, Position>;

/** Reads one partition. */
export class PartitionReader implements SplitReader<AnyRecord, Position>, Holder {
  private readonly decode: RecordDecoder;
  private feed: Feed | undefined;
  /** The fetch being handed out: its batches that are still encoded, and the place in the present one. */
  private fetched: Fetched | undefined;
  private cursor: RecordCursor | undefined;
  private closed = false;
  /** When the last read ended. Infinite during one. */
  private lastReadAt = Infinity;
  private lastAnswer: Pick<Fetched, 'highWatermark' | 'answeredAt'> | undefined;
  /** Set while the topic is gone and the job was told to go on: when to look for it again. */
  private lookAgainAt: number | undefined;

  /**
   * @param unsaved Whether the job has yet to learn of `position`.
   * @param atEarliest Whether `position` only means "the oldest record", which may move before the first fetch.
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

  /** Settles what the position leaves open: the topic's id and the end. */
  async prepare(): Promise<void> {
    if (this.parts.settings.end === undefined) delete this.position.end;
    if (this.ended) return;
    await this.checkSameTopic()
      .then(() => this.pinEnd())
      .catch((error: unknown) => this.noteIfGone(error));
  }

  read(): Promise<Batch | undefined> {
    this.lastReadAt = Infinity;
    this.parts.fetcher.readers.add(this);
    const reading = (this.lookAgainAt === undefined ? this.next() : this.idle(this.lookAgainAt)).finally(() => {
      this.lastReadAt = performance.now();
      if (this.closed || this.ended) this.evict();
    });
    return unlessAborted(reading, this.parts.context.signal).catch((error: unknown) => {
      this.noteIfGone(error);
      return { records: [], position: { ...this.position } };
    });
  }

  checkpointed({ offset }: Position): Promise<void> {
    return this.parts.report.add({ ...this.partition, offset });
  }

  /** In offsets, some of which may be transaction markers or have been compacted away. */
  async lag(): Promise<SplitLag | undefined> {
    if (this.lookAgainAt !== undefined) return undefined;
    const { lastAnswer } = this;
    const known = lastAnswer && performance.now() - lastAnswer.answeredAt < FRESH_MS ? lastAnswer : undefined;
    const end =
      this.position.end ?? known?.highWatermark ?? (await offsetAt(this.parts.cluster, this.partition, 'latest'));
    return { amount: Math.max(0, end - this.position.offset), unit: 'records' };
  }

  async close(): Promise<void> {
    this.closed = true;
    this.feed?.end(new Error('The Kafka reader is closed.'));
    // A read that is under way does this as it ends.
    if (this.lastReadAt !== Infinity) this.evict();
    this.parts.fetcher.readers.delete(this);
    this.parts.release();
  }

  get isIdle(): boolean {
    return performance.now() - this.lastReadAt > IDLE_MS;
  }

  /** The next read fetches again from the position. */
  evict(): void {
    this.setCursor(undefined);
    this.setFetched(undefined);
    this.dropFeed();
  }

  private setFetched(fetched: Fetched | undefined): void {
    this.fetched = fetched;
    this.parts.fetcher.fetched.set(this, fetched?.batches.reduce((sum, batch) => sum + batch.length, 0) ?? 0);
  }

  private setCursor(cursor: RecordCursor | undefined, decompressedBytes = 0): void {
    this.cursor = cursor;
    this.parts.fetcher.decompressed.set(this, decompressedBytes);
  }

  private async enter(batch: Buffer): Promise<void> {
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
    if (!this.unsaved) await this.pinEnd();
    if (this.unsaved) {
      this.unsaved = false;
      return { records: [], position: { ...this.position } };
    }
    if (this.ended) return undefined;
    if (!this.fetched) this.setFetched(await this.fetch());
    return this.handOut(this.fetched!);
  }

  private noteIfGone(error: unknown): void {
    if (!(error instanceof MissingTopic)) throw error;
    this.mayLose(`The partition was deleted when the job had read it up to offset ${this.position.offset}`);
    this.lookAgainAt = 0;
  }

  /** A partition that is gone must not hold back the watermark, and may return in a new topic of the same name. */
  private async idle(lookAgainAt: number): Promise<Batch | undefined> {
    const { cluster, settings } = this.parts;
    if (settings.end !== undefined) return undefined;
    if (Date.now() < lookAgainAt) await sleep(BATCH_MS);
    else if (((await cluster.allTopics()).get(this.partition.topic) ?? 0) > this.partition.partition) {
      this.lookAgainAt = undefined;
      await this.checkSameTopic();
    } else this.lookAgainAt = Date.now() + settings.discoverEveryMs;
    return { records: [], position: { ...this.position }, caughtUp: this.lookAgainAt !== undefined };
  }

  /** The end lies behind open transactions, so committed records that wait behind one are not left out. */
  private async pinEnd(): Promise<void> {
    const { end } = this.parts.settings;
    if (end === undefined || this.position.end !== undefined || (end !== 'latest' && Date.now() < end)) return;
    this.position.end = await offsetAt(this.parts.cluster, this.partition, 'latest');
    this.unsaved = true;
  }

  private async handOut(fetched: Fetched): Promise<Batch> {
    const { settings, fetcher } = this.parts;
    const maxBytes = Math.min(BATCH_BYTES, fetcher.bytesPerRead);
    const records: AnyRecord[] = [];
    const rejected: RejectedInput[] = [];
    const deadline = performance.now() + BATCH_MS;
    for (let bytes = 0; bytes < maxBytes && records.length + rejected.length < BATCH_RECORDS; ) {
      const { cursor } = this;
      if (!cursor?.next()) {
        this.setCursor(undefined);
        // The records at hand need not wait for room for the next batch.
        if (bytes > 0 && fetched.batches.length > 0 && !fetcher.decompressed.hasRoom) break;
        const batch = fetched.batches.shift();
        if (batch) await this.enter(batch);
        else {
          this.position.offset = Math.min(fetched.next, this.position.end ?? Infinity);
          this.setFetched(undefined);
          break;
        }
      } else if (this.admits(cursor)) {
        bytes += cursor.size;
        try {
          enterUserCode(cursor.offset);
          const decoded = this.decode(cursor);
          records.push(isThenable(decoded) ? await decoded : decoded);
        } catch (error) {
          if (!blamesRecord(error)) throw error;
          rejected.push(rejectionOf(cursor.raw(), error));
        }
        if ((settings.decode || settings.decodeKey) && performance.now() > deadline) break;
      } else if (this.ended) break;
    }
    if (this.ended) this.feed?.end(new Error('The split has ended.'));
    return {
      records,
      rejected,
      position: { ...this.position },
      // Records behind an open transaction are unread too: the watermark must not pass them.
      caughtUp: this.position.offset >= fetched.highWatermark && performance.now() - fetched.answeredAt < FRESH_MS,
      placeOf: (index) => placeOfRecord(records[index]!),
    };
  }

  /** Moves the position past a record, or to the end, and says whether the record is for the job. */
  private admits({ offset, timestamp }: RecordCursor): boolean {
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
    for (let faultySince: number | undefined; ; ) {
      try {
        if (!this.feed) {
          if (faultySince !== undefined) await this.checkSameTopic();
          this.feed = await fetcher.follow(this.partition, this.position.offset, this);
          if (this.closed) await this.close();
        }
        const fetched = await this.feed.take();
        if (!(await this.followsOn(fetched))) {
          this.dropFeed();
          continue;
        }
        if (fetched.epoch !== undefined && fetched.epoch >= 0) this.position.epoch = fetched.epoch;
        this.atEarliest = false;
        this.lastAnswer = { highWatermark: fetched.highWatermark, answeredAt: fetched.answeredAt };
        return fetched;
      } catch (error) {
        this.dropFeed();
        if (this.closed) throw error;
        cluster.forget(this.partition.topic);
        faultySince ??= performance.now();
        const pauseMs = retryPauseMs(faultySince);
        if (pauseMs === undefined) throw error;
        if (isRefusal(error, Code.offsetOutOfRange)) await this.leaveMissingOffset();
        else if (!isPassing(error)) throw error;
        await sleep(pauseMs);
      }
    }
  }

  private dropFeed(): void {
    this.feed?.end(new Error('The reader has moved.'));
    this.feed = undefined;
  }

  /** Whether a fetch is from the log that was read so far. If not, the position has moved to what is there. */
  private async followsOn({ topicId, epoch }: Fetched): Promise<boolean> {
    const { position } = this;
    if (topicId !== undefined) {
      position.topicId ??= topicId;
      if (topicId !== position.topicId) {
        await this.checkSameTopic();
        if (this.position !== position) return false;
        throw refusal(Code.leaderNotAvailable, `agree on the id of ${placeOf(this.partition)}`);
      }
    }
    return epoch === undefined || epoch === position.epoch || !(await this.leaveLostRecords());
  }

  /** Goes back to where the log was cut, if a new leader lacks records that were read. Returns whether it did. */
  private async leaveLostRecords(): Promise<boolean> {
    const { position, partition } = this;
    const { cluster } = this.parts;
    const end = position.epoch === undefined ? undefined : await endOfEpoch(cluster, partition, position.epoch);
    if (end === undefined || end >= position.offset) return false;
    this.mayLose(`Kafka has lost offsets ${end} to ${position.offset - 1}, which the job had read`);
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
    cluster.forget(this.partition.topic);
    if ((await cluster.partitionCount(this.partition.topic)) <= this.partition.partition) {
      throw new MissingTopic(`Kafka has no ${placeOf(this.partition)}.`);
    }
    this.mayLose(`The topic was deleted and made again since the job read it up to offset ${offset}`);
    this.position = { offset: await offsetAt(cluster, this.partition, 'earliest'), topicId };
    await this.pinEnd();
  }

  private async leaveMissingOffset(): Promise<void> {
    const { cluster } = this.parts;
    await this.checkSameTopic();
    const { position } = this;
    const { offset } = position;
    const earliest = await offsetAt(cluster, this.partition, 'earliest');
    if (offset < earliest) {
      const lastLost = Math.min(earliest, position.end ?? Infinity) - 1;
      if (!this.atEarliest) this.mayLose(`Offsets ${offset} to ${lastLost} were deleted before the job read them`);
      position.offset = earliest;
      return;
    }
    if (await this.leaveLostRecords()) return;
    const latest = await offsetAt(cluster, this.partition, 'latest');
    if (offset <= latest) return;
    this.mayLose(`The job needs offset ${offset}, but the log was cut back and ends at offset ${latest}`);
    // Without an id, this may as well be a new topic of the same name, of which nothing has been read.
    position.offset = position.topicId === undefined ? earliest : latest;
    if (position.end !== undefined) position.end = Math.min(position.end, latest);
  }

  private mayLose(what: string): void {
    const { settings, context } = this.parts;
    const story = `${what} (Kafka ${placeOf(this.partition)}, source '${context.id}')`;
    if (settings.onDataLoss === 'stop') {
      throw new SetupError(`${story}: set onDataLoss to 'continue' to go on with what is there.`);
    }
    context.log.warn(`${story}. Going on with what is there.`);
  }
}
