/*
 * The recovery folder makes sure, before every session of a worker, that Redis holds a consistent job which is no older
 * than the newest checkpoint. Redis may have been wiped, restarted from an old dump, or failed over and lost writes, in
 * any of its shards. There are three outcomes: the worker joins as it is; it begins a new generation on the data that
 * Redis has; or it begins a new generation and restores a checkpoint.
 *
 * - recovery.ts decides among these. agreement.ts checks whether the shards are consistent with each other.
 * - refill.ts runs a restore: fallback.ts chooses the checkpoint, restore-plan.ts reads it, and restore.ts writes it.
 * - liveness.ts waits for dead workers' leases to end, and other-redis.ts detects the same job on another Redis.
 * - reset.ts deletes a job. before-deleting.ts has the checks that must pass before any state is discarded.
 *
 * The marker is the store's `job.json`, which names the job's instance and format. In variable names, `marked` is the
 * instance in the marker, `noted` the newest generation in the store, and `seen` the job record as last read.
 *
 * Invariants:
 * - A recovery changes a shard only after fencing it with a new generation, which ends all older sessions there.
 * - A new generation is noted in the store before its checkpoints are listed (see `Archive.noteGeneration`).
 * - A restore overwrites no state in Redis until every object of the checkpoint has passed its checksum.
 * - A checkpoint that has released anything is skipped for an older one only with the user's consent.
 * - A recovery may be interrupted at any point, and any worker can then start it again.
 */
import { CLIENT_FORMAT } from '../../base/encoding/format.js';
import { SetupError } from '../../base/errors.js';
import { randomId } from '../../base/random-id.js';
import { Generation } from '../../storage/redis/generation.js';
import type { Link } from '../../storage/redis/link.js';
import { type Inspected, inspect, inspectJob, type JobRecord, tagsOf } from '../../storage/redis/record.js';
import { Shards } from '../../storage/redis/shards.js';
import { formatOf } from '../../streams/definition.js';
import type { Archive } from '../archive.js';
import { unlessDamaged } from '../integrity.js';
import { readableFormatOf } from '../upgrade/format-lock.js';
import type { Admission, FencedWork } from '../upgrade/upgrade-planner.js';
import { areOfOneRun, disagreementOf, isBehind, SHARD_FIELDS, type ShardState } from './agreement.js';
import { checkBeforeReplacing } from './before-deleting.js';
import { isRecovering, LivenessCheck, waitForNextPoll } from './liveness.js';
import { noteOf, refuseIfRunElsewhere } from './other-redis.js';
import { type RefillSetup, refill } from './refill.js';

const FIELDS = [...SHARD_FIELDS, 'instance', 'tags', 'restoredAt', 'definition'] as const;
type Seen = Inspected<(typeof FIELDS)[number]>;

export interface RecoverySetup extends RefillSetup {
  /** Compares the worker's code with the stored definition and the marker's format. See `UpgradePlanner.decide`. */
  admit(
    stored: Pick<Seen, 'definition' | 'instance' | 'now'>,
    shards: Shards,
    markedFormat: number | undefined,
  ): Promise<Admission | FencedWork>;
}

/** A job whose state in Redis is complete and consistent, so that the worker can join it. */
export interface Recovered extends Admission {
  generation: string;
  instance: string;
  tags: string[];
}

const formatIn = ({ definition }: Seen): number => formatOf(JSON.parse(definition));

/** Decides, before every session, whether Redis can be trusted, and restores the newest checkpoint if not. */
export class Recovery {
  constructor(private readonly setup: RecoverySetup) {}

  async run(): Promise<Recovered> {
    const { job, archive, definition } = this.setup;
    for (;;) {
      // The store is read first: a checkpoint that completes in between must not look like one that Redis has lost.
      const [newest, noted = 0] = await Promise.all([archive?.newest(), archive?.newestGeneration()]);
      const seen = await this.readJobRecord();
      if (isRecovering(seen)) {
        await waitForNextPoll(this.setup.signal);
        continue;
      }
      const marker = await archive?.marker();
      const marked = marker?.instance;
      const above = Math.max(noted, newest?.generation ?? 0);
      const isWhole = seen.status === 'running' || seen.status === 'checking';
      if (isWhole && marked !== undefined && marked !== seen.instance) {
        // Another worker may have begun a recovery since, and given the store a new instance.
        if ((await this.readJobRecord()).generation !== seen.generation) continue;
        throw new SetupError(
          `The checkpoints in ${archive!.address} are from another run of the job '${job}' than its state in Redis: name the store that goes with this Redis, or discard both with --fresh.`,
        );
      }
      if (noted !== Number(seen.generation)) await refuseIfRunElsewhere(this.setup, noted);
      if (!isWhole || isBehind(seen, newest)) {
        await this.restore(seen, above);
        continue;
      }
      const tags = tagsOf(seen);
      this.checkShardCount(tags);
      const links = [this.setup.home, ...(await Promise.all(tags.slice(1).map(this.setup.linkTo)))];
      const shards = [seen, ...(await Promise.all(links.slice(1).map((link) => inspect(link, SHARD_FIELDS))))];
      const isCurrent = (shard: ShardState, at: number): boolean =>
        shard.status === 'running' &&
        shard.generation === seen.generation &&
        shard.server === links[at]!.server &&
        !isBehind(shard, newest);
      if (archive && marked === undefined) await this.adoptStore(archive, seen, links, shards);
      else if (noted > Number(seen.generation) || !shards.every(isCurrent))
        await this.fenceAndResume(seen, above, links, shards, {});
      else {
        // The marker's format may be too low if it was restored from a backup, or overwritten by a delayed write.
        if (marker && marker.format < formatIn(seen)) await archive!.mark({ ...marker, format: formatIn(seen) });
        const admission = await this.setup.admit(seen, new Shards(definition.keyGroups, links), marker?.format);
        if (typeof admission === 'object')
          return { ...admission, generation: seen.generation, instance: seen.instance, tags };
        await this.fenceAndResume(seen, above, links, shards, { wanted: seen.epoch + 1 }, admission);
      }
    }
  }

  /** Discards the job's state and checkpoints, if the connectors accept the instance that takes their place. */
  async startAfresh(checkConnectors: (instance: string) => Promise<void>): Promise<void> {
    const { setup } = this;
    const whenIdle = (): Promise<Seen> =>
      this.awaitNoWorkers('cannot start afresh while other workers run it: stop them first');
    const instance = randomId(6);
    const noted = (await setup.archive?.newestGeneration()) ?? 0;
    const { status } = await whenIdle();
    // A damaged marker can be discarded, but not that of a newer format.
    const marker = await setup.archive?.marker().catch(unlessDamaged);
    if (marker) await refuseIfRunElsewhere(setup, noted);
    if (status !== '' || marker || noted > 0) await checkBeforeReplacing(setup, () => checkConnectors(instance));
    await this.restore(await whenIdle(), (await setup.archive?.newestGeneration()) ?? 0, instance);
  }

  private async awaitNoWorkers(refusal: string): Promise<Seen> {
    for (const liveness = new LivenessCheck(); ; await waitForNextPoll(this.setup.signal)) {
      const seen = await this.readJobRecord();
      if (seen.workers === 0) return seen;
      liveness.check(seen, `The job '${this.setup.job}' ${refusal}.`);
    }
  }

  private async readJobRecord(): Promise<Seen> {
    const seen = await inspectJob(this.setup.job, this.setup.home, FIELDS);
    readableFormatOf(this.setup.job, seen.definition);
    return seen;
  }

  private checkShardCount(tags: string[]): void {
    const { job, shards } = this.setup;
    if (shards === undefined || shards === tags.length) return;
    throw new SetupError(
      `The job '${job}' was stored with ${tags.length} shards but is now given ${shards}: leave the option out, or change it by way of a savepoint.`,
    );
  }

  /** Continues the job with a store that has no marker for it. This is allowed only while no other worker runs. */
  private async adoptStore(archive: Archive, seen: Seen, links: Link[], shards: ShardState[]): Promise<void> {
    await this.awaitNoWorkers(
      `is running, but its checkpoints are not in ${archive.address}: all workers must share one store`,
    );
    await this.fenceAndResume(seen, 0, links, shards, { checkpointed: -1, wanted: seen.epoch + 1 });
    if ((await archive.instance()) === undefined)
      await archive.mark({ instance: seen.instance, format: formatIn(seen) });
  }

  /**
   * Begins a new generation in every shard. The job then continues from their data if they agree, and is restored if
   * not. The generation will be higher than `above`, and `fields` go into the home shard's record.
   */
  private async fenceAndResume(
    seen: Seen,
    above: number,
    links: Link[],
    before: ShardState[],
    fields: Partial<JobRecord>,
    whileFenced?: FencedWork,
  ): Promise<void> {
    const { job, home, archive, log } = this.setup;
    const floor = Math.max(above, ...before.map(({ generation }) => Number(generation)));
    if (!areOfOneRun(before)) return this.restore(seen, floor);
    const generation = await Generation.begin(home, seen.generation, floor, { status: 'checking' });
    const reason = await generation.runThenClose(async () => {
      await generation.extendTo(links.slice(1), 'checking');
      await archive?.noteGeneration(generation.id, noteOf(this.setup, seen.history));
      const newest = await archive?.newest();
      const shards = await Promise.all(links.map((link) => inspect(link, SHARD_FIELDS)));
      const disagreement = disagreementOf(shards, newest);
      if (disagreement !== undefined) return disagreement;
      await whileFenced?.(generation);
      // The home shard may have lost the start of a checkpoint that another has cut.
      const checkpoint = Math.max(...shards.flatMap((shard) => [shard.epoch, shard.checkpoint]));
      // The home shard may also have lost a checkpoint's completion. Only a new checkpoint releases that output.
      const unreleased = shards.some(({ completed }) => completed > shards[0]!.completed);
      const home = { ...(unreleased && { wanted: checkpoint + 1 }), ...fields, checkpoint };
      await generation.finish(links, (shard) => ({ fields: shard === 0 ? home : {} }));
      return undefined;
    });
    if (reason === undefined) return;
    log.warn(`The job '${job}' cannot go on from what Redis holds, because ${reason}.`);
    await this.restore({ ...seen, generation: generation.id }, 0);
  }

  /** Restores the newest checkpoint in a new generation. With `freshInstance`, starts empty under that id instead. */
  private async restore(seen: Seen, above: number, freshInstance?: string): Promise<void> {
    const afresh = freshInstance !== undefined;
    // A worker that takes over an interrupted first start reuses its instance id, because the earlier worker's write of
    // the marker may still arrive.
    const newInstance = freshInstance ?? (seen.status === 'restoring' ? seen.instance : randomId(6));
    const fields: Partial<JobRecord> = { status: 'restoring', format: CLIENT_FORMAT, ...(afresh && { completed: 0 }) };
    if (afresh || seen.instance === '') fields.instance = newInstance;
    const generation = await Generation.begin(
      this.setup.home,
      seen.generation,
      above,
      fields,
      seen.status !== 'running',
    );
    await generation.runThenClose(() =>
      refill(this.setup, generation, { ...seen, ...fields }, { afresh, newInstance }),
    );
  }
}
