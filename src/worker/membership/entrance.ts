import { childOf, unlessAborted } from '../../async/signal.js';
import { messageOf } from '../../describe.js';
import { isSetupError, SetupError } from '../../errors.js';
import { fallbackRulesOf } from '../../recovery/fallback.js';
import { type Recovered, Recovery, type RecoverySetup } from '../../recovery/recovery.js';
import { Fenced } from '../../redis/link.js';
import type { Servers } from '../../redis/servers.js';
import { haltOf, type InstanceNotes, readNotes } from '../../savepoints/instance.js';
import { type From, startFrom } from '../../savepoints/start-from.js';
import { refuseIfStopped } from '../../savepoints/stopped.js';
import { definitionOf, formatOf } from '../../streams/definition.js';
import { Succession } from '../../upgrade/succession.js';
import { restarting } from '../scope/restarting.js';
import type { WorkerScope } from '../scope/scope.js';
import type { PinnedLinks } from './pinned-links.js';
import { checkConnectors } from './preflight.js';

/** What the user has said about the state that a worker starts on. */
export interface EntranceSetup {
  readonly servers: Servers;
  readonly fresh: boolean;
  readonly drop: readonly string[];
  readonly from: Omit<From, 'fresh'> | undefined;
  readonly shards: number | undefined;
  readonly acceptsOlderCheckpoint: boolean;
}

/** A job that this worker may join. */
export interface Joinable extends Recovered {
  notes: InstanceNotes;
}

/** All that comes before a session: a fresh start or one from a savepoint, recovery, and an upgrade. */
export class Entrance {
  readonly succession: Succession;
  /** The instance of the job that this worker last joined. */
  private instance: string | undefined;
  /** The format that it had then. */
  private format: number | undefined;
  private fresh: boolean;

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: EntranceSetup,
  ) {
    this.fresh = setup.fresh;
    this.succession = new Succession(scope.plan.name, definitionOf(scope.plan), setup.drop, scope.log);
  }

  get hasJoined(): boolean {
    return this.instance !== undefined;
  }

  /** A failure ends a worker's start. Once the worker has joined, it is tried again. */
  async prepare(links: PinnedLinks, signal: AbortSignal): Promise<Joinable> {
    const recovering = childOf(signal);
    const setup = await this.recoverySetup(links, recovering.signal, signal);
    const recovery = new Recovery(setup);
    const recover = async (): Promise<Joinable> => {
      const { from } = this.setup;
      if (from && !this.hasJoined) await startFrom(setup, { ...from, fresh: this.fresh });
      else if (this.fresh) await recovery.startAfresh();
      this.fresh = false;
      await refuseIfStopped(setup, this.instance);
      const recovered = await recovery.run();
      recovering.abort();
      return { ...recovered, notes: await readNotes(this.scope.archive, recovered.instance) };
    };
    if (this.hasJoined) return restarting('Recovery', this.scope, signal, () => unlessAborted(recover(), signal));
    return recover().catch((error: unknown) => {
      throw error instanceof Fenced || isSetupError(error) ? error : new SetupError(messageOf(error));
    });
  }

  joined({ instance, definition, abilities }: Joinable): void {
    this.instance = instance;
    this.format = formatOf(definition);
    this.succession.joined(abilities);
  }

  /** The links are closed by `linked`, and all else by `signal`. */
  private async recoverySetup(links: PinnedLinks, linked: AbortSignal, signal: AbortSignal): Promise<RecoverySetup> {
    const { plan, archive, log, metrics } = this.scope;
    const { servers, shards, acceptsOlderCheckpoint } = this.setup;
    return {
      job: plan.name,
      definition: definitionOf(plan),
      joinedFormat: this.format,
      // The server is known before the store is read, so that whatever an earlier server completed is found there.
      home: await links.to(undefined, linked),
      linkTo: (tag) => links.to(tag, linked),
      tagsFor: (count) => servers.tagsFor(plan.name, count),
      shards,
      fallback: fallbackRulesOf(plan, acceptsOlderCheckpoint),
      archive,
      log,
      signal,
      haltOf: (instance) => haltOf(archive, instance),
      onRestored: () => void metrics.restores++,
      admit: async ({ definition, instance, now }, shards, markedFormat) => {
        const admission = await this.succession.decide(definition, shards, now, markedFormat);
        if (typeof admission === 'object' || this.hasJoined) return admission;
        // Code that cannot start must neither disturb the running job nor drop anything.
        await checkConnectors({ ...this.scope, instance, notes: await readNotes(archive, instance) }, shards, signal);
        return admission;
      },
    };
  }
}
