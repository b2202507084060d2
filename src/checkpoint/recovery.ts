import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { SetupError } from '../errors.js';
import type { Logger } from '../log.js';
import { Fenced, type Link } from '../redis/link.js';
import { FORMAT, flatFields, inspect, type JobRecord } from '../redis/record.js';
import { type Definition, reconcile } from '../streams/definition.js';
import type { Archive } from './archive.js';
import { checkFormat } from './manifest.js';
import { Restore } from './restore.js';

/** A restore that gives no sign of life for this long is started again by another worker. */
const RESTORE_LEASE_MS = 3000;

const FIELDS = ['format', 'status', 'generation', 'instance', 'server', 'restoredAt', 'definition', 'epoch'] as const;
type Seen = Pick<JobRecord, (typeof FIELDS)[number]> & { now: number; workers: number };

export interface RecoverySetup {
  readonly job: string;
  readonly definition: Definition;
  /** Bound to one server. */
  readonly link: Link;
  readonly archive: Archive | undefined;
  readonly log: Logger;
  readonly signal: AbortSignal;
  onRestored(): void;
}

/** A job that Redis holds whole, ready to be joined. */
export interface Recovered {
  generation: string;
  instance: string;
  definition: Definition;
}

export const randomId = (bytes: number): string => randomBytes(bytes).toString('hex');

/** Decides, before every session, whether Redis can be trusted, and restores the newest checkpoint if not. */
export class Recovery {
  constructor(private readonly setup: RecoverySetup) {}

  async run(): Promise<Recovered> {
    const { job, link, archive, definition } = this.setup;
    for (;;) {
      // The store is read first: a checkpoint that completes in between must not look like one that Redis has lost.
      const newest = await archive?.newest();
      const seen = await this.look();
      if (await this.awaitOtherRestore(seen)) continue;
      const generation = Number(seen.generation);
      const behind =
        newest && (newest.generation > generation || (newest.generation === generation && newest.id > seen.epoch));
      const marked = await archive?.instance();
      if (seen.status === 'running' && marked !== undefined && marked !== seen.instance) {
        throw new SetupError(
          `The checkpoints in ${archive!.address} are from another run of the job '${job}' than its state in Redis: name the store that goes with this Redis, or discard both with --fresh.`,
        );
      }
      if (seen.status !== 'running' || behind) {
        await this.refill(seen, newest?.generation ?? 0, false);
        continue;
      }
      const merged = reconcile(job, JSON.parse(seen.definition), definition);
      if (archive && marked === undefined) await this.adoptStore(archive, seen);
      else if (seen.server !== link.server) await this.newGeneration(seen, 0, randomId(8), {});
      else return { generation: seen.generation, instance: seen.instance, definition: merged };
    }
  }

  /** Discards the job's state and checkpoints. */
  async startAfresh(): Promise<void> {
    const seen = await this.awaitNoWorkers('cannot start afresh while other workers run it: stop them first');
    await this.refill(seen, 0, true);
  }

  /** A worker that was killed a moment ago still has its lease. */
  private async awaitNoWorkers(refusal: string): Promise<Seen> {
    const first = await this.look();
    for (let seen = first; ; seen = await this.look()) {
      if (seen.workers === 0) return seen;
      if (seen.now - first.now > RESTORE_LEASE_MS + 500)
        throw new SetupError(`The job '${this.setup.job}' ${refusal}.`);
      await sleep(100, undefined, { signal: this.setup.signal });
    }
  }

  private async look(): Promise<Seen> {
    const seen = await inspect(this.setup.link, FIELDS);
    checkFormat(seen.format, `The job '${this.setup.job}' in Redis`);
    return seen;
  }

  private async awaitOtherRestore({ status, now, restoredAt }: Seen): Promise<boolean> {
    if (status !== 'restoring' || now - restoredAt > RESTORE_LEASE_MS) return false;
    await sleep(100, undefined, { signal: this.setup.signal });
    return true;
  }

  /** The job goes on in a store that does not know it yet, which only a worker that is alone may decide. */
  private async adoptStore(archive: Archive, seen: Seen): Promise<void> {
    await this.awaitNoWorkers(
      `is running, but its checkpoints are not in ${archive.address}: all workers must share one store`,
    );
    await this.newGeneration(seen, 0, randomId(8), { checkpointed: -1, wanted: seen.epoch + 1 });
    await archive.setInstance(seen.instance);
  }

  private async refill(seen: Seen, above: number, afresh: boolean): Promise<void> {
    const { link, archive, job, definition, log } = this.setup;
    const token = randomId(8);
    // Whoever takes over a first start uses the same id, in case the earlier worker's write to the store lands late.
    const drawn = seen.status === 'restoring' && !afresh ? seen.instance : randomId(6);
    const generation = await this.newGeneration(seen, above, token, {
      status: 'restoring',
      format: FORMAT,
      instance: drawn,
    });
    const restore = new Restore(link, token);
    const holding = setInterval(() => restore.hold().catch(() => {}), RESTORE_LEASE_MS / 6);
    try {
      if (afresh) await archive?.clear();
      // Now that the old generation is fenced, it can release no further checkpoint's output.
      const newest = await archive?.newest();
      const manifest = newest && (await archive!.readManifest(newest.name));
      if (newest && (!manifest || newest.generation > Number(generation)))
        throw new Fenced('the checkpoints have changed');
      const marked = await archive?.instance();
      const instance = manifest?.instance ?? marked ?? drawn;
      if (marked !== instance) await archive?.setInstance(instance);
      const merged = manifest ? reconcile(job, JSON.parse(manifest.definition), definition) : definition;
      const fields = {
        instance,
        history: generation,
        keyGroups: merged.keyGroups,
        shards: 1,
        definition: JSON.stringify(merged),
      };
      if (manifest) {
        log.warn(`Redis lacks data of the job '${job}'; restoring checkpoint ${manifest.id} of ${manifest.createdAt}.`);
        await restore.from(archive!, manifest, merged, fields);
        this.setup.onRestored();
      } else {
        if (!afresh && (marked !== undefined || seen.status === 'damaged')) {
          log.warn(`Redis lacks data of the job '${job}', and there is no checkpoint; starting from the beginning.`);
        }
        await restore.fromNothing(merged, fields);
      }
    } finally {
      clearInterval(holding);
    }
  }

  private async newGeneration(seen: Seen, above: number, token: string, fields: Partial<JobRecord>): Promise<string> {
    const { link } = this.setup;
    const floor = Math.max(above, Number(seen.generation));
    const args = [seen.generation, floor, token, flatFields({ ...fields, server: link.server! })];
    return (await link.run<Buffer>('new-generation', args)).toString();
  }
}
