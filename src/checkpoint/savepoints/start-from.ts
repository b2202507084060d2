import { counted } from '../../base/describe.js';
import { CLIENT_FORMAT } from '../../base/encoding/format.js';
import { SetupError } from '../../base/errors.js';
import { MAX_SHARDS } from '../../dispatcher/shard-map.js';
import { Generation } from '../../storage/redis/generation.js';
import { type Inspected, inspect, inspectJob } from '../../storage/redis/record.js';
import type { S3Options } from '../../storage/s3/options.js';
import { type Definition, formatOf, historyOf } from '../../streams/definition.js';
import type { Archive } from '../archive.js';
import { type Manifest, positionsAsText } from '../manifest.js';
import { inObjects } from '../packer.js';
import { checkBeforeReplacing } from '../recovery/before-deleting.js';
import { isRecovering, LivenessCheck, waitForNextPoll } from '../recovery/liveness.js';
import { noteOf, refuseIfRunElsewhere } from '../recovery/other-redis.js';
import type { RecoverySetup } from '../recovery/recovery.js';
import { refill } from '../recovery/refill.js';
import { checkUpgrade } from '../upgrade/check.js';
import { definitionText, readableFormatOf } from '../upgrade/format-lock.js';
import type { SavepointFolder, SavepointManifest } from './folder.js';
import { cameFrom, instanceFrom, startedFrom, writeNotes } from './instance.js';
import { withSavepointAt } from './open.js';
import { Regrouping } from './regroup.js';
import { stoppedWith } from './stopped.js';

const FIELDS = ['status', 'generation', 'instance', 'tags', 'restoredAt', 'completed', 'definition'] as const;
type Seen = Inspected<(typeof FIELDS)[number]>;

/** The savepoint that a worker was told to start from. */
export interface StartingSavepoint {
  location: string;
  s3: S3Options | undefined;
  /** Whether the savepoint may replace any existing state, even state that came from the same savepoint. */
  fresh: boolean;
  drop: readonly string[];
  /**
   * Throws unless the connectors can continue from the savepoint as `instance`. `deletes` is whether the start would
   * discard existing state.
   */
  checkConnectors(instance: string, savepoint: SavepointManifest, deletes: boolean): Promise<void>;
}

/**
 * Makes a savepoint the job's state, unless that has been done. The savepoint first becomes the newest checkpoint in
 * the job's store, atomically, so any later fault is handled by ordinary recovery.
 */
export async function startFrom(setup: RecoverySetup, from: StartingSavepoint): Promise<void> {
  const { archive, job } = setup;
  if (!archive) throw new SetupError(`The job '${job}' cannot start from a savepoint, as it takes no checkpoints.`);
  await withSavepointAt(from.location, from.s3, async (folder) => {
    const manifest = await folder.find();
    // --from may stay set after the job has started from the savepoint and the user has deleted it.
    const isSpent = !manifest && (await startedFrom(archive)) === folder.location;
    if (isSpent && !from.fresh) return;
    await new SavepointImport(setup, archive, from, folder, manifest ?? (await folder.read())).run();
  });
}

class SavepointImport {
  private readonly definition: Definition;
  private readonly instance: string;

  constructor(
    private readonly setup: RecoverySetup,
    private readonly archive: Archive,
    private readonly from: StartingSavepoint,
    private readonly folder: SavepointFolder,
    private readonly savepoint: SavepointManifest,
  ) {
    this.instance = instanceFrom(savepoint);
    const stored = savepoint.definition;
    // A savepoint holds no output, so every sink starts with an empty log, and removing a sink loses nothing. The
    // definition therefore lists no sinks. It then matches no code, so its fingerprint is cleared.
    const history = stored.history && { ...historyOf(stored), code: '', endedLogs: {} };
    // No other worker runs the job yet, so like any new job it starts in the newest format.
    const { keyGroups, format } = setup.definition;
    this.definition = { ...stored, format, keyGroups, sinks: [], history };
  }

  async run(): Promise<void> {
    const { job, home, signal } = this.setup;
    let regrouping: Regrouping | undefined;
    for (const liveness = new LivenessCheck(); ; await waitForNextPoll(signal)) {
      const seen = await inspectJob(job, home, FIELDS);
      readableFormatOf(job, seen.definition);
      if (isRecovering(seen)) continue;
      const verdict = await this.classify(seen);
      if (verdict === 'done') return;
      // Another worker may have begun with the same savepoint since.
      if ((await inspect(home, ['generation'])).generation !== seen.generation) continue;
      if (verdict === 'occupied') {
        throw new SetupError(
          `The job '${job}' has state that starting from ${this.folder.location} would discard: leave --from out to go on with that state, or add --fresh to discard it.`,
        );
      }
      if (seen.workers > 0) {
        liveness.check(
          seen,
          `The job '${job}' cannot start from a savepoint while other workers run it: stop them first.`,
        );
        continue;
      }
      if (regrouping) return this.replace(seen, regrouping);
      regrouping = await this.check(seen);
    }
  }

  /**
   * `done`: the job already came from this savepoint. `free`: the savepoint may replace what is there. `occupied`: the
   * import would discard other state.
   */
  private async classify(seen: Seen): Promise<'done' | 'free' | 'occupied'> {
    const { archive, savepoint } = this;
    if (this.from.fresh) return 'free';
    const newest = await archive.newest();
    const marked = await archive.instance();
    const isInRedis = seen.status === 'running' || seen.status === 'checking';
    const present = marked ?? (isInRedis ? seen.instance : undefined);
    if (present !== undefined && cameFrom(present, savepoint)) return 'done';
    const stored = newest && (await archive.readManifest(newest.name).catch(() => undefined));
    if (stored && cameFrom(stored.instance, savepoint) && !(isInRedis && seen.instance === marked)) {
      // The importing worker wrote the checkpoint, but was interrupted before it updated the marker.
      await archive.mark({ instance: stored.instance, format: formatOf(JSON.parse(stored.definition)) });
      return 'done';
    }
    if (!newest && !isInRedis) return 'free';
    const isOneRun = !isInRedis || seen.instance === present;
    return isOneRun && (await stoppedWith(this.setup.home, archive))?.id === savepoint.id ? 'free' : 'occupied';
  }

  /** Reads all of the savepoint, and makes sure that the code can take it over and replace what is there. */
  private async check(seen: Seen): Promise<Regrouping> {
    const { setup, archive, from } = this;
    const { job, definition: code } = setup;
    const image = this.folder.imageOf(this.savepoint);
    const regrouping = await Regrouping.of(image, code.keyGroups, this.savepoint.timeEnded);
    const contents = { positions: image.positions, parts: () => image.parts() };
    await checkUpgrade({ job, stored: this.definition, code, drop: from.drop }, contents);
    const noted = await archive.newestGeneration();
    if (!(await stoppedWith(setup.home, archive))) await refuseIfRunElsewhere(setup, noted);
    const deletes = seen.status !== '' || noted > 0;
    const check = (): Promise<void> => from.checkConnectors(this.instance, this.savepoint, deletes);
    // Check the connectors even with nothing to delete. If they refused the savepoint only after its import, its state
    // would block a start from another one.
    await (deletes ? checkBeforeReplacing(setup, check) : check());
    return regrouping;
  }

  private async replace(seen: Seen, regrouping: Regrouping): Promise<void> {
    const { setup, archive, savepoint, folder } = this;
    const newest = await archive.newest();
    const above = Math.max(await archive.newestGeneration(), newest?.generation ?? 0);
    const generation = await Generation.begin(setup.home, seen.generation, above, {
      status: 'restoring',
      format: CLIENT_FORMAT,
    });
    await generation.runThenClose(async () => {
      await archive.noteGeneration(generation.id, noteOf(setup, generation.id));
      // Earlier attempts at this import may have filled the disk with unused objects.
      const earlier = (await archive.dataObjects()).filter((object) => object.generation < Number(generation.id));
      await archive.deleteUnused(earlier, { generation: generation.id, id: 0 });
      const [before, now] = [savepoint.definition.keyGroups, this.definition.keyGroups];
      const regrouped = before === now ? '' : `, going from ${counted(before, 'key group')} to ${now}`;
      setup.log.info(
        `Job ${setup.job} starts from the savepoint ${folder.location} of ${savepoint.createdAt}${regrouped}.`,
      );
      const manifest = await this.write(generation.id, Math.max(seen.completed, newest?.id ?? 0) + 1, regrouping);
      await writeNotes(archive, manifest.instance, { from: folder.location, predecessors: savepoint.predecessors });
      await generation.confirm();
      await archive.writeManifest(manifest);
      await archive.prune(manifest, 1);
      await refill(setup, generation, seen, { afresh: false, newInstance: manifest.instance, isExpected: true });
    });
  }

  private async write(generation: string, id: number, regrouping: Regrouping): Promise<Manifest> {
    const { setup, definition, savepoint } = this;
    const objects: Manifest['objects'] = [];
    const logs: Manifest['logs'] = {};
    for await (const parts of inObjects(regrouping.parts())) {
      setup.signal.throwIfAborted();
      objects.push(await this.archive.writeObject(generation, id, `savepoint-${objects.length}`, parts));
      for (const [task, kind] of parts) if (kind === 'entry') logs[task] = [0, (logs[task]?.[1] ?? 0) + 1];
    }
    const { positions, watermarks } = regrouping.positions();
    return {
      job: setup.job,
      instance: this.instance,
      generation,
      id,
      createdAt: new Date().toISOString(),
      definition: definitionText(definition),
      shards: (await setup.tagsFor(setup.shards)).slice(0, Math.min(MAX_SHARDS, definition.keyGroups)),
      promised: 0,
      logs,
      positions: positionsAsText(positions),
      watermarks: watermarks?.toString('base64'),
      splits: savepoint.splits,
      objects,
    };
  }
}
