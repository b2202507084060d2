/*
 * Fetches all of a source's partitions on one worker. A `PartitionFetch` holds one partition's fetch offset and its
 * buffered batches. A `BrokerFetcher` combines the partitions that one broker leads into Fetch requests, and `Fetcher`
 * assigns partitions to those and owns the memory budgets. A partition is in at most one request at a time, so its
 * batches arrive in order. Any error ends its `PartitionFetch`, and the reader starts a new one from its position.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { type Address, addressText } from '../connection-options.js';
import { brokerError, Code, mustSucceed } from '../kafkajs/errors.js';
import { type TopicId, topicId } from '../kafkajs/flexible-requests.js';
import { type FetchedPartition, fetch, type Partition } from '../kafkajs/requests.js';
import type { Channel } from './channel.js';
import { type Cluster, placeOf } from './cluster.js';
import { type BufferOwner, MemoryBudget } from './memory-budget.js';
import { type Committed, committedBatches } from './read-batches.js';

/** The `max_wait_ms` of the long poll, for partitions that are caught up. */
const LONG_WAIT_MS = 200;
const SHORT_WAIT_MS = 20;
/**
 * The successive `max_wait_ms` values for a partition that is behind and still gets empty responses. Kafka 3.6 and 3.7
 * use this value as the deadline of a read from tiered storage. A broker that has the records locally answers at once,
 * whatever the value.
 */
const WAITS_WHILE_BEHIND_MS = [SHORT_WAIT_MS, 500, 2000, 8000];
/**
 * A partition is fetched while it has less than this buffered, so a slow trickle of records keeps it in the long poll.
 */
const READ_AHEAD_BYTES = 64 * 1024;
const PARTITION_BYTES = 1024 * 1024;
const RESPONSE_BYTES = 16 * 1024 * 1024;
/**
 * The limit for all the partitions of a source on one worker. It applies separately to responses in flight, fetched
 * batches and decompressed batches.
 */
const BUDGET_BYTES = 64 * 1024 * 1024;

export interface Fetched extends Committed {
  highWatermark: number;
  /** When the broker last answered, by `performance.now()`. */
  respondedAt: number;
  /** The topic's id just after the last of these records was fetched. */
  topicId: string | undefined;
}

/** One partition's fetch offset, and the data that its reader has not taken yet. After an error it fetches no more. */
export class PartitionFetch implements BufferOwner {
  inFlight = false;
  /** Whether its reader is waiting for records. */
  isAwaited = false;
  /** Whether the last response reached the last stable offset. */
  caughtUp = false;
  private buffered: Fetched | undefined;
  private bufferedBytes = 0;
  /** How many responses were empty since the partition was last caught up. */
  private emptyResponses = 0;
  private failure: { error: unknown } | undefined;
  private wake = (): void => {};

  constructor(
    readonly partition: Partition,
    public offset: number,
    private readonly brokerFetcher: BrokerFetcher,
    private readonly reader: BufferOwner,
  ) {}

  get isIdle(): boolean {
    return this.reader.isIdle;
  }

  /** The `max_wait_ms` that this partition needs outside the long poll. */
  get waitMs(): number {
    return WAITS_WHILE_BEHIND_MS[Math.min(this.emptyResponses, WAITS_WHILE_BEHIND_MS.length - 1)]!;
  }

  get wanted(): boolean {
    return !this.inFlight && !this.failure && this.bufferedBytes < READ_AHEAD_BYTES;
  }

  /** Returns the buffered data, or waits for the next response. The result may hold no records. */
  async take(): Promise<Fetched> {
    while (!this.buffered) {
      if (this.failure) throw this.failure.error;
      this.isAwaited = true;
      if (!this.inFlight) this.brokerFetcher.schedule();
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
      this.isAwaited = false;
    }
    const fetched = this.buffered;
    this.buffered = undefined;
    this.bufferedBytes = 0;
    this.brokerFetcher.budget.set(this, 0);
    this.brokerFetcher.schedule();
    return fetched;
  }

  accept(response: FetchedPartition, topicId: string | undefined): void {
    if (this.failure) return;
    mustSucceed(response.errorCode, `read ${placeOf(this.partition)} at offset ${this.offset}`);
    // Copy a small slice, or one slow partition would keep the whole response in memory.
    const isSmallPart = 4 * response.bytes.length < response.bytes.buffer.byteLength;
    const bytes = isSmallPart ? Buffer.from(response.bytes) : response.bytes;
    const { batches, next, epoch } = committedBatches({ ...response, bytes }, this.offset);
    const { buffered } = this;
    if (buffered?.epoch !== undefined && epoch !== undefined && epoch !== buffered.epoch) {
      // The reader gets one leader epoch at a time. Drop this response and pause fetching until the reader has taken
      // the batches of the earlier epoch.
      this.bufferedBytes = Infinity;
      return;
    }
    this.caughtUp = next >= response.lastStableOffset;
    if (this.caughtUp) this.emptyResponses = 0;
    else if (next === this.offset) this.emptyResponses++;
    this.offset = next;
    this.buffered = {
      batches: buffered?.batches.concat(batches) ?? batches,
      next,
      epoch: epoch ?? buffered?.epoch,
      highWatermark: response.highWatermark,
      respondedAt: performance.now(),
      topicId: topicId ?? buffered?.topicId,
    };
    this.bufferedBytes += response.bytes.length;
    this.brokerFetcher.budget.set(this, this.bufferedBytes);
    this.wake();
  }

  evict(): void {
    this.reader.evict();
  }

  end(error: unknown): void {
    this.failure ??= { error };
    this.brokerFetcher.fetches.delete(this);
    this.brokerFetcher.budget.set(this, 0);
    this.wake();
  }
}

/**
 * Fetches from one broker over two connections. Partitions that are caught up share a long poll. The others use the
 * second connection, so that they never wait for that poll to end.
 */
class BrokerFetcher {
  /** Least recently served first, because only the first partition with data is sure to get a batch of any size. */
  readonly fetches = new Set<PartitionFetch>();
  private readonly busy = { poll: false, fetch: false };
  private scheduled = false;
  private awaitsRoom = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly broker: Address,
    readonly budget: MemoryBudget,
    private readonly responseBytes: () => number,
  ) {}

  schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    // Wait for the next event loop iteration, so that readers that were served together share the next request.
    setImmediate(() => {
      this.scheduled = false;
      if (this.budget.hasRoom) this.requestAll();
      else this.awaitRoom();
    });
  }

  private requestAll(): void {
    void this.request('poll', (fetching) => fetching.caughtUp);
    void this.request('fetch', () => true);
  }

  /** Waits for memory, which may evict idle readers. This is done only for a waiting reader, not for reading ahead. */
  private awaitRoom(): void {
    if (this.awaitsRoom || ![...this.fetches].some((fetching) => fetching.isAwaited)) return;
    this.awaitsRoom = true;
    void this.budget.whenRoom(() => {
      this.awaitsRoom = false;
      this.requestAll();
    });
  }

  private async request(channelKind: 'poll' | 'fetch', fits: (fetching: PartitionFetch) => boolean): Promise<void> {
    const fetches = this.busy[channelKind]
      ? []
      : [...this.fetches].filter((fetching) => fetching.wanted && fits(fetching));
    if (fetches.length === 0) return;
    this.busy[channelKind] = true;
    for (const fetching of fetches) fetching.inFlight = true;
    const responseBytes = this.responseBytes();
    const maxBytes = Math.max(
      READ_AHEAD_BYTES,
      Math.min(PARTITION_BYTES, Math.floor(responseBytes / this.fetches.size)),
    );
    const wanted = fetches.map(({ partition, offset }) => ({ ...partition, fetchOffset: offset, maxBytes }));
    try {
      const waitMs =
        channelKind === 'poll' ? LONG_WAIT_MS : fetches.reduce((most, fetching) => Math.max(most, fetching.waitMs), 0);
      const request = fetch(wanted, waitMs, responseBytes);
      const channel = this.cluster.channel(this.broker, channelKind);
      const response = await channel.send(request);
      mustSucceed(response.errorCode, 'fetch records');
      // A broker that is throttling this client responds with no partitions at all.
      if (response.partitions.length === 0) await sleep(SHORT_WAIT_MS);
      else this.distribute(fetches, response.partitions, await topicIdsOf(response.partitions, channel));
    } catch (error) {
      for (const fetching of fetches) fetching.end(error);
    }
    for (const fetching of fetches) fetching.inFlight = false;
    this.busy[channelKind] = false;
    this.schedule();
  }

  private distribute(
    fetches: PartitionFetch[],
    responses: FetchedPartition[],
    ids: Map<string, TopicId | undefined>,
  ): void {
    const byPlace = new Map(responses.map((response) => [placeOf(response), response]));
    for (const fetching of fetches) {
      const response = byPlace.get(placeOf(fetching.partition));
      try {
        if (!response) throw brokerError(Code.leaderNotAvailable, `read ${placeOf(fetching.partition)}`);
        const before = fetching.offset;
        const described = ids.get(response.topic);
        mustSucceed(described?.errorCode ?? 0, `describe ${placeOf(fetching.partition)}`);
        fetching.accept(response, described?.id);
        if (fetching.offset > before && this.fetches.delete(fetching)) this.fetches.add(fetching);
      } catch (error) {
        fetching.end(error);
      }
    }
  }
}

/**
 * Asks for the id of each topic that returned records. This version of Fetch names a topic rather than its id, so it
 * reads a recreated topic without an error. Only the id that the same broker gives afterwards tells which topic the
 * records came from.
 */
async function topicIdsOf(responses: FetchedPartition[], channel: Channel): Promise<Map<string, TopicId | undefined>> {
  const ids = new Map<string, TopicId | undefined>();
  for (const { topic, bytes } of responses) {
    if (bytes.length > 0 && !ids.has(topic)) ids.set(topic, await channel.sendIfSupported(topicId(topic)));
  }
  return ids;
}

/** Shares a few connections among the partitions that one worker reads. */
export class Fetcher {
  /** Limits the batches as fetched, whether a `PartitionFetch` or a reader has them. */
  readonly fetched: MemoryBudget;
  /** Limits the decompressed batches that readers are in the middle of. */
  readonly decompressed: MemoryBudget;
  /** The readers that are open. */
  readonly readers = new Set<BufferOwner>();
  private readonly brokerFetchers = new Map<string, BrokerFetcher[]>();

  constructor(
    private readonly cluster: Cluster,
    private readonly budgetBytes = BUDGET_BYTES,
  ) {
    this.fetched = new MemoryBudget(budgetBytes);
    this.decompressed = new MemoryBudget(budgetBytes);
  }

  /** How many bytes one read may return. Every split may have a batch waiting for its commit at the same time. */
  get bytesPerRead(): number {
    return this.budgetBytes / 2 / this.readers.size;
  }

  /** Starts fetching a partition from its current leader. */
  async startFetching(partition: Partition, offset: number, reader: BufferOwner): Promise<PartitionFetch> {
    const leader = await this.cluster.leaderOf(partition);
    const brokerFetchers = this.brokerFetchers.get(addressText(leader)) ?? [];
    this.brokerFetchers.set(addressText(leader), brokerFetchers);
    // One request cannot name a partition twice, so a job that reads the same source under two ids needs a second
    // `BrokerFetcher`.
    const place = placeOf(partition);
    let brokerFetcher = brokerFetchers.find(
      ({ fetches }) => ![...fetches].some((fetching) => placeOf(fetching.partition) === place),
    );
    if (!brokerFetcher) {
      brokerFetcher = new BrokerFetcher(this.cluster, leader, this.fetched, () => this.responseBytes);
      brokerFetchers.push(brokerFetcher);
    }
    const fetching = new PartitionFetch(partition, offset, brokerFetcher, reader);
    brokerFetcher.fetches.add(fetching);
    brokerFetcher.schedule();
    return fetching;
  }

  /** The size limit of one response. Each broker may have two responses in flight. */
  private get responseBytes(): number {
    return Math.min(RESPONSE_BYTES, Math.floor(this.budgetBytes / 2 / this.brokerFetchers.size));
  }
}
