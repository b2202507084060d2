import { setTimeout as sleep } from 'node:timers/promises';
import { type Address, addressText } from '../connection-options.js';
import { Code, mustSucceed, refusal } from '../kafkajs/errors.js';
import { type TopicId, topicId } from '../kafkajs/flexible-requests.js';
import { type FetchedPartition, fetch, type Partition } from '../kafkajs/requests.js';
import { Budget, type Holder } from './budget.js';
import type { Channel } from './channel.js';
import { type Cluster, placeOf } from './cluster.js';
import { type Committed, committedBatches } from './read-batches.js';

/** How long a broker may hold a request for partitions that have nothing new. */
const LONG_WAIT_MS = 200;
const SHORT_WAIT_MS = 20;
/**
 * The waits for a partition that is behind and yet got nothing, one after the other. Kafka 3.6 and 3.7 take the wait as
 * the deadline of a read from tiered storage. A broker that has the records at hand answers at once, whatever the wait.
 */
const WAITS_WHILE_BEHIND_MS = [SHORT_WAIT_MS, 500, 2000, 8000];
/** A feed that holds less than this stays in the requests, so a trickle of records never drops out of the long poll. */
const READ_AHEAD_BYTES = 64 * 1024;
const PARTITION_BYTES = 1024 * 1024;
const RESPONSE_BYTES = 16 * 1024 * 1024;
/** For all the partitions of a source on one worker, at each stage: on the way, as fetched, and decompressed. */
const BUDGET_BYTES = 64 * 1024 * 1024;

export interface Fetched extends Committed {
  highWatermark: number;
  /** When the broker last answered, by `performance.now()`. */
  answeredAt: number;
  /** The id that the topic had once the last of these records had come. */
  topicId: string | undefined;
}

/** What has been fetched from one partition and not yet taken. After a failure it delivers nothing more. */
export class Feed implements Holder {
  inFlight = false;
  /** Whether its reader is waiting for records. */
  isAwaited = false;
  /** Whether the last answer reached the end of what is committed. */
  quiet = false;
  private held: Fetched | undefined;
  private heldBytes = 0;
  /** How many answers were empty since it was last quiet. */
  private emptyAnswers = 0;
  private failure: { error: unknown } | undefined;
  private wake = (): void => {};

  constructor(
    readonly partition: Partition,
    public offset: number,
    private readonly line: Line,
    private readonly reader: Holder,
  ) {}

  get isIdle(): boolean {
    return this.reader.isIdle;
  }

  /** How long a broker should be given for this partition, outside the long poll. */
  get waitMs(): number {
    return WAITS_WHILE_BEHIND_MS[Math.min(this.emptyAnswers, WAITS_WHILE_BEHIND_MS.length - 1)]!;
  }

  get wanted(): boolean {
    return !this.inFlight && !this.failure && this.heldBytes < READ_AHEAD_BYTES;
  }

  /** Waits for the broker's next answer, unless one is at hand. It may hold no records. */
  async take(): Promise<Fetched> {
    while (!this.held) {
      if (this.failure) throw this.failure.error;
      this.isAwaited = true;
      if (!this.inFlight) this.line.pump();
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
      this.isAwaited = false;
    }
    const fetched = this.held;
    this.held = undefined;
    this.heldBytes = 0;
    this.line.budget.set(this, 0);
    this.line.pump();
    return fetched;
  }

  accept(answer: FetchedPartition, topicId: string | undefined): void {
    if (this.failure) return;
    mustSucceed(answer.errorCode, `read ${placeOf(this.partition)} at offset ${this.offset}`);
    // A small part is copied, or one slow partition would keep the whole response alive.
    const isSmallPart = 4 * answer.bytes.length < answer.bytes.buffer.byteLength;
    const bytes = isSmallPart ? Buffer.from(answer.bytes) : answer.bytes;
    const { batches, next, epoch } = committedBatches({ ...answer, bytes }, this.offset);
    const { held } = this;
    if (held?.epoch !== undefined && epoch !== undefined && epoch !== held.epoch) {
      // Epochs are handed out one at a time, so this is fetched again once the earlier one has been taken.
      this.heldBytes = Infinity;
      return;
    }
    this.quiet = next >= answer.lastStableOffset;
    if (this.quiet) this.emptyAnswers = 0;
    else if (next === this.offset) this.emptyAnswers++;
    this.offset = next;
    this.held = {
      batches: held?.batches.concat(batches) ?? batches,
      next,
      epoch: epoch ?? held?.epoch,
      highWatermark: answer.highWatermark,
      answeredAt: performance.now(),
      topicId: topicId ?? held?.topicId,
    };
    this.heldBytes += answer.bytes.length;
    this.line.budget.set(this, this.heldBytes);
    this.wake();
  }

  evict(): void {
    this.reader.evict();
  }

  end(error: unknown): void {
    this.failure ??= { error };
    this.line.feeds.delete(this);
    this.line.budget.set(this, 0);
    this.wake();
  }
}

/**
 * Fetches for all of a worker's partitions on one broker, over two connections. Quiet partitions share a long poll.
 * The others use the second connection, so that none of them waits for that poll to end.
 */
class Line {
  /** Those served longest ago come first, because the first one always gets a batch, however large. */
  readonly feeds = new Set<Feed>();
  private readonly busy = { poll: false, fetch: false };
  private pumping = false;
  private awaitsRoom = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly broker: Address,
    readonly budget: Budget,
    private readonly responseBytes: () => number,
  ) {}

  pump(): void {
    if (this.pumping) return;
    this.pumping = true;
    // Readers that were served together ask again together.
    setImmediate(() => {
      this.pumping = false;
      if (this.budget.hasRoom) this.requestAll();
      else this.awaitRoom();
    });
  }

  private requestAll(): void {
    void this.request('poll', (feed) => feed.quiet);
    void this.request('fetch', () => true);
  }

  /** Reading ahead is no reason to evict what others hold. */
  private awaitRoom(): void {
    if (this.awaitsRoom || ![...this.feeds].some((feed) => feed.isAwaited)) return;
    this.awaitsRoom = true;
    void this.budget.whenRoom(() => {
      this.awaitsRoom = false;
      this.requestAll();
    });
  }

  private async request(purpose: 'poll' | 'fetch', fits: (feed: Feed) => boolean): Promise<void> {
    const feeds = this.busy[purpose] ? [] : [...this.feeds].filter((feed) => feed.wanted && fits(feed));
    if (feeds.length === 0) return;
    this.busy[purpose] = true;
    for (const feed of feeds) feed.inFlight = true;
    const responseBytes = this.responseBytes();
    const maxBytes = Math.max(READ_AHEAD_BYTES, Math.min(PARTITION_BYTES, Math.floor(responseBytes / this.feeds.size)));
    const wanted = feeds.map(({ partition, offset }) => ({ ...partition, fetchOffset: offset, maxBytes }));
    try {
      const waitMs = purpose === 'poll' ? LONG_WAIT_MS : feeds.reduce((most, feed) => Math.max(most, feed.waitMs), 0);
      const request = fetch(wanted, waitMs, responseBytes);
      const channel = this.cluster.channel(this.broker, purpose);
      const answer = await channel.send(request);
      mustSucceed(answer.errorCode, 'fetch records');
      // A broker that enforces a quota answers with no partitions at all.
      if (answer.partitions.length === 0) await sleep(SHORT_WAIT_MS);
      else this.distribute(feeds, answer.partitions, await topicIdsOf(answer.partitions, channel));
    } catch (error) {
      for (const feed of feeds) feed.end(error);
    }
    for (const feed of feeds) feed.inFlight = false;
    this.busy[purpose] = false;
    this.pump();
  }

  private distribute(feeds: Feed[], answers: FetchedPartition[], ids: Map<string, TopicId | undefined>): void {
    const byPlace = new Map(answers.map((answer) => [placeOf(answer), answer]));
    for (const feed of feeds) {
      const answer = byPlace.get(placeOf(feed.partition));
      try {
        if (!answer) throw refusal(Code.leaderNotAvailable, `read ${placeOf(feed.partition)}`);
        const before = feed.offset;
        const described = ids.get(answer.topic);
        mustSucceed(described?.errorCode ?? 0, `describe ${placeOf(feed.partition)}`);
        feed.accept(answer, described?.id);
        if (feed.offset > before && this.feeds.delete(feed)) this.feeds.add(feed);
      } catch (error) {
        feed.end(error);
      }
    }
  }
}

/**
 * A fetch names a topic and not its id, so it reads on without any error in one that was made again. Only the id that
 * the same broker gives afterwards tells whose records these are.
 */
async function topicIdsOf(answers: FetchedPartition[], channel: Channel): Promise<Map<string, TopicId | undefined>> {
  const ids = new Map<string, TopicId | undefined>();
  for (const { topic, bytes } of answers) {
    if (bytes.length > 0 && !ids.has(topic)) ids.set(topic, await channel.sendIfSupported(topicId(topic)));
  }
  return ids;
}

/** Shares a few connections among the partitions that one worker reads. */
export class Fetcher {
  /** Batches as they came, held by feeds and by readers. */
  readonly fetched: Budget;
  /** The batch that each reader is in the middle of, if it was compressed. */
  readonly decompressed: Budget;
  /** The readers that are open. */
  readonly readers = new Set<Holder>();
  private readonly lines = new Map<string, Line[]>();

  constructor(
    private readonly cluster: Cluster,
    private readonly budgetBytes = BUDGET_BYTES,
  ) {
    this.fetched = new Budget(budgetBytes);
    this.decompressed = new Budget(budgetBytes);
  }

  /** How much a reader may hand out at a time. Every split may have a batch that waits for its commit. */
  get bytesPerRead(): number {
    return this.budgetBytes / 2 / this.readers.size;
  }

  /** Starts fetching a partition from its present leader. */
  async follow(partition: Partition, offset: number, reader: Holder): Promise<Feed> {
    const leader = await this.cluster.leaderOf(partition);
    const lines = this.lines.get(addressText(leader)) ?? [];
    this.lines.set(addressText(leader), lines);
    // One request cannot name a partition twice, which happens when a job reads the same source under two ids.
    const place = placeOf(partition);
    let line = lines.find(({ feeds }) => ![...feeds].some((feed) => placeOf(feed.partition) === place));
    if (!line) {
      line = new Line(this.cluster, leader, this.fetched, () => this.responseBytes);
      lines.push(line);
    }
    const feed = new Feed(partition, offset, line, reader);
    line.feeds.add(feed);
    line.pump();
    return feed;
  }

  /** Each broker may have two answers on their way. */
  private get responseBytes(): number {
    return Math.min(RESPONSE_BYTES, Math.floor(this.budgetBytes / 2 / this.lines.size));
  }
}
