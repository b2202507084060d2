/*
 * The upgrade folder lets changed code take over a job's stored state, usually in a rolling upgrade during which old
 * and new workers run side by side. Before each session, a worker compares the definition of its code with the stored
 * one. It then joins under the stored definition, replaces that as part of its join, or first fences all workers and
 * installs its own. The same path moves a job to a newer storage format.
 *
 * - upgrade-planner.ts makes that decision. install.ts stores a definition and deletes data while the job is fenced.
 * - changes.ts lists the conflicts between two definitions, and check.ts refuses those that would lose data.
 *   lost-data.ts finds that data, in a savepoint or (through redis-contents.ts) in Redis.
 * - capabilities.ts says which tasks a worker's code can run. worker-capabilities.ts collects that for the coordinator,
 *   and placement.ts assigns tasks accordingly.
 * - format-lock.ts encodes the stored definition so that workers of format 1 refuse a job in a newer format.
 *
 * Invariants:
 * - An upgrade deletes data only if the user names it with --drop, and a refused upgrade has deleted nothing.
 * - Data is deleted only while every shard is fenced. No worker joins until an interrupted deletion is finished.
 * - A task is assigned only to a worker whose code runs it as the stored definition describes.
 * - An instance's format never goes down, and goes up only after all live workers were seen to read the new one.
 */
import { isSetupError, SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import type { Generation } from '../../storage/redis/generation.js';
import { inspect } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { type Definition, formatOf, historyOf } from '../../streams/definition.js';
import { haveSameValues } from '../../streams/initial-values.js';
import { type Capabilities, capabilitiesOf, fitOf } from './capabilities.js';
import { conflictsOf, fingerprintOf, successorOf } from './changes.js';
import { checkKeyGroups, checkUpgrade } from './check.js';
import { parseDefinition } from './format-lock.js';
import { Installation } from './install.js';
import { contentsIn } from './redis-contents.js';
import { commonFormat, readWorkerCapabilities } from './worker-capabilities.js';

const SPENT_DROP =
  'This code has used its --drop before, so that flag counts again only once all other workers have stopped.';

/** Permission for a worker to join, with what it needs for the join. */
export interface Admission {
  /** The definition that was found, as text. The join fails if it has been replaced since. */
  found: string;
  /** The definition to store in its place. */
  definition: Definition;
  capabilities: Capabilities;
}

/** Work to do in a new generation, with all other workers fenced, before this worker asks to join again. */
export type FencedWork = (generation: Generation) => Promise<void>;

/** Decides, before each of a worker's sessions, whether its code replaces the stored definition or runs beside it. */
export class UpgradePlanner {
  readonly fingerprint: string;
  /** The revision that this worker has joined with. Undefined before its first join, when its code counts as newest. */
  private revision: number | undefined;
  /**
   * This worker's code is older than the stored definition, but is to replace it, since no worker runs the newer code.
   */
  private isReclaiming = false;
  /** Why the upgrade was refused while the job was fenced. The next `decide` handles it, once the job runs again. */
  private refusal: unknown;
  /** This code has used the same --drop before, and other code runs the job now, so the flag is ignored. */
  private isDropSpent = false;
  /** The format that all workers were seen to read during the last session, if it is newer than the job's. */
  private agreedFormat: number | undefined;
  /** Redis's time at this worker's first `decide`, which orders its initial values among those of other workers. */
  private startedAt: number | undefined;

  constructor(
    private readonly job: string,
    private readonly code: Definition,
    private readonly dropNames: readonly string[],
    private readonly log: Logger,
  ) {
    this.fingerprint = fingerprintOf(code);
  }

  private get drop(): readonly string[] {
    return this.isReclaiming || this.isDropSpent ? [] : this.dropNames;
  }

  /** The entry in `History.drops` that stands for this code with its --drop names. */
  private get dropMark(): string {
    return [this.fingerprint, ...this.dropNames.toSorted()].join(' ');
  }

  /**
   * Decides how this worker joins, given the stored definition's text and the format in the store's marker. Throws,
   * without having changed anything, if the code cannot take over.
   */
  async decide(found: string, shards: Shards, now: number, markedFormat = 1): Promise<Admission | FencedWork> {
    const { code } = this;
    const stored = parseDefinition(found);
    const history = historyOf(stored);
    this.startedAt ??= Math.max(now, (stored.initials?.since ?? 0) + 1);
    const admit = (definition: Definition, revision: number): Admission => ({
      found,
      definition: this.withInitialValues(definition),
      capabilities: capabilitiesOf(code, definition, revision),
    });
    checkKeyGroups(this.job, stored, code);
    if (history.deleting.length > 0) return (generation) => this.install(generation, shards, undefined);
    const format = Math.max(markedFormat, await this.takeAgreedFormat(shards));
    if (format > formatOf(stored)) return (generation) => this.moveTo(format, generation, shards);
    if (history.code === this.fingerprint) return admit(stored, history.revision);
    const isOutdated = this.revision !== undefined && this.revision <= history.revision;
    if (isOutdated && !this.isReclaiming) return admit(stored, this.revision!);

    const revision = isOutdated
      ? Math.max(now, history.revision + 1)
      : (this.revision ?? Math.max(now, history.revision + 1));
    const others =
      this.revision === undefined ? [...(await readWorkerCapabilities(shards.home)).sessions.values()] : [];
    // A flag that was left on an old worker must not delete what newer code has stored since.
    this.isDropSpent = others.length > 0 && history.drops?.includes(this.dropMark) === true;
    let next: Definition;
    try {
      if (this.refusal) throw this.refusal;
      next = await this.successorIn(shards, stored, revision);
    } catch (error) {
      this.refusal = undefined;
      if (!isOutdated && isSetupError(error) && this.isDropSpent)
        throw new SetupError(`${error.message} ${SPENT_DROP}`);
      if (!isOutdated || !isSetupError(error)) throw error;
      return admit(stored, this.revision!);
    }
    const conflicts = conflictsOf(stored, code);
    // If a live worker runs the same code, this is an old worker restarting during a rolling upgrade, not a rollback.
    const sibling = others.find((can) => can.code === this.fingerprint);
    if (sibling && !conflicts.some(({ name }) => this.drop.includes(name))) return admit(stored, sibling.revision);
    // Sessions compute their capabilities and read the retired names only when they join. So the definition can be
    // replaced without fencing them only if neither changes, and no data has to be deleted.
    const keepsData = conflicts.every(({ removal }) => removal.kind === 'input');
    const retiresAlike = String(history.retired) === String(historyOf(next).retired);
    if (keepsData && retiresAlike && fitOf(stored, next).all) return admit(next, revision);
    return (generation) => this.install(generation, shards, revision);
  }

  joined({ revision }: Capabilities): void {
    this.revision = revision;
    this.isReclaiming = false;
  }

  /** Makes the next recovery move the job to this format. */
  agreeOn(format: number): void {
    this.agreedFormat = format;
  }

  /** Makes the next session reinstall this worker's older code, or throws the reason why that code cannot take over. */
  async reclaim(shards: Shards): Promise<void> {
    const stored = await storedIn(shards);
    await checkUpgrade({ job: this.job, stored, code: this.code, drop: [] }, await contentsIn(shards));
    this.isReclaiming = true;
  }

  /**
   * Code that differs only in initial values has the same fingerprint. Clients get those of the worker that started
   * last, so an older worker that joins again does not put its own back.
   */
  private withInitialValues(definition: Definition): Definition {
    const [own, stored, since] = [this.code.initials, definition.initials, this.startedAt!];
    if (!own || historyOf(definition).code !== this.fingerprint) return definition;
    const isCurrent = stored && stored.since > 0 && (stored.since > since || haveSameValues(stored, own));
    return isCurrent ? definition : { ...definition, initials: { ...own, since } };
  }

  /** Returns and clears the agreed format. It is checked again, since an older worker may have joined meanwhile. */
  private async takeAgreedFormat(shards: Shards): Promise<number> {
    const { agreedFormat } = this;
    this.agreedFormat = undefined;
    return agreedFormat === undefined ? 1 : Math.min(agreedFormat, await commonFormat(shards.home));
  }

  /** Raises the job's format. No data is rewritten, since workers read all older formats. The revision is unchanged. */
  private async moveTo(format: number, generation: Generation, shards: Shards): Promise<void> {
    const stored = await storedIn(shards);
    if (formatOf(stored) >= format) return;
    await new Installation(generation, shards).run({ ...stored, format });
    this.log.info(`Job ${this.job} has moved to format ${format}. Workers that read only older ones are now refused.`);
  }

  private async successorIn(shards: Shards, stored: Definition, revision: number): Promise<Definition> {
    const { job, code, drop } = this;
    const next = successorOf(
      stored,
      code,
      revision,
      await checkUpgrade({ job, stored, code, drop }, await contentsIn(shards)),
    );
    const drops = new Set([...(historyOf(stored).drops ?? []), ...(drop.length > 0 ? [this.dropMark] : [])]);
    return drops.size === 0 ? next : { ...next, history: { ...historyOf(next), drops: [...drops] } };
  }

  /** Installs this worker's code in the fenced job. Without a revision, only finishes another worker's deletion. */
  private async install(generation: Generation, shards: Shards, revision: number | undefined): Promise<void> {
    // Read and check again: before the fence, other workers could still write data, and even replace the definition.
    const stored = await storedIn(shards);
    const installation = new Installation(generation, shards);
    if (historyOf(stored).deleting.length > 0) return installation.run(stored);
    if (revision === undefined || historyOf(stored).code === this.fingerprint) return;
    let next: Definition;
    try {
      next = await this.successorIn(shards, stored, Math.max(revision, historyOf(stored).revision + 1));
    } catch (error) {
      if (!isSetupError(error)) throw error;
      this.refusal = error;
      return;
    }
    await installation.run(next);
    const dropped = new Set(
      conflictsOf(stored, this.code)
        .map(({ name }) => name)
        .filter((name) => this.drop.includes(name)),
    );
    if (dropped.size > 0) this.log.warn(`Dropped from the job '${this.job}': ${[...dropped].join(', ')}.`);
  }
}

async function storedIn({ home }: Shards): Promise<Definition> {
  return parseDefinition((await inspect(home, ['definition'])).definition);
}
