import { isSetupError, SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import type { Generation } from '../../storage/redis/generation.js';
import { inspect } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { type Definition, formatOf, historyOf } from '../../streams/definition.js';
import { type Capabilities, capabilitiesOf, fitOf } from './capabilities.js';
import { conflictsOf, fingerprintOf, successorOf } from './changes.js';
import { checkKeyGroups, checkUpgrade } from './check.js';
import { parseDefinition } from './format-lock.js';
import { Installation } from './install.js';
import { contentsIn } from './stored.js';
import { commonFormat, readWorkerCapabilities } from './worker-capabilities.js';

const SPENT_DROP =
  'This code has used its --drop before, so that flag counts again only once all other workers have stopped.';

/** How a worker may join. */
export interface Admission {
  /** The definition that was found, as text. The join fails if it has been replaced since. */
  found: string;
  /** The definition to store in its place. */
  definition: Definition;
  abilities: Capabilities;
}

/** What must be done first, with every other worker fenced. */
export type FencedWork = (generation: Generation) => Promise<void>;

/** Decides, before each of a worker's sessions, whether its code replaces the stored definition or runs beside it. */
export class UpgradePlanner {
  readonly fingerprint: string;
  /** The revision that this worker has joined with. Until it has, it is the newest there is. */
  private revision: number | undefined;
  /** It is older than the stored definition, but no worker runs that any more. */
  private isReclaiming = false;
  /** Found with the job fenced, and thrown once it runs again. */
  private refusal: unknown;
  /** This code has taken over with these names to drop before, and other code runs the job now. */
  private isDropSpent = false;
  /** The format that all workers were seen to read during the last session, if it is newer than the job's. */
  private agreedFormat: number | undefined;

  constructor(
    private readonly job: string,
    private readonly code: Definition,
    private readonly named: readonly string[],
    private readonly log: Logger,
  ) {
    this.fingerprint = fingerprintOf(code);
  }

  private get drop(): readonly string[] {
    return this.isReclaiming || this.isDropSpent ? [] : this.named;
  }

  private get dropMark(): string {
    return [this.fingerprint, ...this.named.toSorted()].join(' ');
  }

  /** Throws if the code cannot take over, and has then changed nothing. `markedFormat` is that of the store. */
  async decide(found: string, shards: Shards, now: number, markedFormat = 1): Promise<Admission | FencedWork> {
    const { code } = this;
    const stored = parseDefinition(found);
    const history = historyOf(stored);
    const admit = (definition: Definition, revision: number): Admission => ({
      found,
      definition,
      abilities: capabilitiesOf(code, definition, revision),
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
    // An old worker that is started again in the middle of an upgrade is no rollback.
    const sibling = others.find((can) => can.code === this.fingerprint);
    if (sibling && !conflicts.some(({ name }) => this.drop.includes(name))) return admit(stored, sibling.revision);
    // Sessions work out what they may run, and learn what is retired, only when they join.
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

  /** Makes the next session take the job back, or throws the reason why it cannot. */
  async reclaim(shards: Shards): Promise<void> {
    const stored = await storedIn(shards);
    await checkUpgrade({ job: this.job, stored, code: this.code, drop: [] }, await contentsIn(shards));
    this.isReclaiming = true;
  }

  /** An older worker may have joined since the agreement. */
  private async takeAgreedFormat(shards: Shards): Promise<number> {
    const { agreedFormat } = this;
    this.agreedFormat = undefined;
    return agreedFormat === undefined ? 1 : Math.min(agreedFormat, await commonFormat(shards.home));
  }

  /** No data is rewritten, since every format reads those before it. The code and its revision stay as they are. */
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

  /** Without a revision, it only finishes the deleting that another worker began. */
  private async install(generation: Generation, shards: Shards, revision: number | undefined): Promise<void> {
    // Until the fence, other workers could still write, and even replace the definition.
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
