/*
 * The client/scan folder reads all keys of an actor or a step while the job runs.
 *
 * HSCAN may return a field twice, and its cursor means nothing to another Redis process. So a scan has an order of its
 * own: by key group, and within a group by a hash of the key, its "rank". A place in that order is all that a scan must
 * remember, and it stays valid through a restart, a failover or a restore.
 *
 * - key-scanner.ts alternates two kinds of step. key-listing.ts finds the next keys in the order, and read-keys.ts reads
 *   their state, which key-state.ts turns into plain data. position.ts has the order and the cursor of a page.
 * - key-page.ts cuts a scan into pages for HTTP and the command line, and state-filter.ts selects their keys.
 *
 * Invariants:
 * - The position only moves forward, so no key comes twice.
 * - A step counts only if the job ran in one generation from before it until after it, and a listing only if that
 *   holds for all its steps. So no key is missed because Redis was being restored.
 * - A key's head and pages come from one command, so its state is that of one commit.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Actor } from '../../actors/context.js';
import { TerminalError } from '../../base/errors.js';
import { Fenced } from '../../storage/redis/link.js';
import { AdaptiveCount } from '../../storage/redis/plain-reads.js';
import { inspect } from '../../storage/redis/record.js';
import type { JobView } from '../job-view.js';
import { readJob, type WaitOptions } from '../read-job.js';
import { stateOwnerOf } from '../state-owner.js';
import { KeyListing, type ListedKey } from './key-listing.js';
import type { KeyState } from './key-state.js';
import { type Place, type ScanPosition, START } from './position.js';
import { KEYS_PER_READ, readKeys } from './read-keys.js';

/** A scan rests this many times as long as it works, which leaves most of Redis and of a shared machine to the job. */
const REST_PER_WORK = 2;
/** Rest is taken once this much is due, so a short scan takes none. */
const MIN_REST_MS = 40;
/** The most fields that one HSCAN looks at. It does not show the sizes of those that it passes over. */
const MAX_SCAN_COUNT = 250;

/** A key that a scan has read. */
export type ScannedState = KeyState & Pick<ListedKey, 'place'>;

/** One pass over the keys of an actor or a step. */
export class KeyScanner {
  /** Every key up to here has been returned. */
  private place: Place;
  private keyGroups: number | undefined;
  private listing: KeyListing | undefined;
  /** The keys of the last listing. Those from `readAt` on are yet to be read. */
  private listed: ListedKey[] = [];
  private readAt = 0;
  private listedUpTo: Place;
  private readonly count = new AdaptiveCount(MAX_SCAN_COUNT);

  constructor(
    private readonly job: JobView,
    private readonly subject: Actor | string,
    private readonly options: WaitOptions & { prefix: string; after?: ScanPosition },
  ) {
    this.keyGroups = options.after?.keyGroups;
    this.place = options.after ?? START;
    this.listedUpTo = this.place;
  }

  /** Where a later scan can go on, after the batches so far or after one of their keys. */
  positionAfter(place: Place = this.place): ScanPosition {
    return { ...place, keyGroups: this.keyGroups! };
  }

  /** Yields what each step has read, which may be nothing. */
  async *batches(): AsyncGenerator<ScannedState[]> {
    const { job, options } = this;
    let restMs = 0;
    do {
      if (restMs >= MIN_REST_MS) {
        await sleep(restMs, undefined, { signal: options.signal }).catch(() => {});
        restMs = 0;
      }
      options.signal?.throwIfAborted();
      let startedAt = 0;
      const batch = await readJob(job, 'keys', options, () => {
        startedAt = performance.now();
        return this.step();
      });
      const endedAt = performance.now();
      yield batch;
      // A wait for Redis is not work, so one step earns little rest. The time that the caller takes counts as rest.
      restMs += REST_PER_WORK * Math.min(endedAt - startedAt, MIN_REST_MS);
      restMs = Math.max(0, restMs - (performance.now() - endedAt));
    } while (this.place.group < this.keyGroups!);
  }

  /** Either lists or reads some keys. The view of the job must be fresh. */
  private async step(): Promise<ScannedState[]> {
    const { job, listed, readAt } = this;
    const { generation, shards } = job;
    const owner = stateOwnerOf(job, this.subject, 'client.scan()');
    this.checkKeyGroups();
    let batch: ScannedState[] = [];
    if (readAt < listed.length) {
      batch = await readKeys(shards, owner, listed.slice(readAt, readAt + KEYS_PER_READ), job.clock.now());
      await this.checkStillIn(generation);
      this.readAt += batch.length;
      this.place = batch.findLast(({ place }) => place)?.place ?? this.place;
    } else {
      const { prefix } = this.options;
      const listing =
        this.listing?.generation === generation
          ? this.listing
          : new KeyListing(shards, generation, { operator: owner.id, prefix, after: this.place }, this.count);
      // A listing whose step fails is not used again.
      this.listing = undefined;
      const result = await listing.advance();
      await this.checkStillIn(generation);
      if (!result) {
        this.listing = listing;
        return batch;
      }
      [this.listed, this.readAt, this.listedUpTo] = [result.keys, 0, result.upTo];
    }
    if (this.readAt === this.listed.length) this.place = this.listedUpTo;
    return batch;
  }

  private checkKeyGroups(): void {
    const { name, definition } = this.job;
    this.keyGroups ??= definition.keyGroups;
    if (this.keyGroups === definition.keyGroups) return;
    throw new TerminalError(
      `The job '${name}' had ${this.keyGroups} key groups when this scan began, and now has ${definition.keyGroups}: start the scan again.`,
      { code: 'layout-changed' },
    );
  }

  /** A recovery raises the home shard's generation before it touches any shard. */
  private async checkStillIn(generation: string): Promise<void> {
    const seen = await inspect(this.job.link, ['status', 'generation']);
    if (seen.status !== 'running' || seen.generation !== generation) throw new Fenced('the job is being restored');
  }
}
