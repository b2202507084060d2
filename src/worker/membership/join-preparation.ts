import { childOf, unlessAborted } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { InvariantError } from '../../base/invariants.js';
import { fallbackRulesOf } from '../../checkpoint/recovery/fallback.js';
import { type Recovered, Recovery, type RecoverySetup } from '../../checkpoint/recovery/recovery.js';
import type { SavepointManifest } from '../../checkpoint/savepoints/folder.js';
import { haltOf, type InstanceNotes, readNotes } from '../../checkpoint/savepoints/instance.js';
import { type StartingSavepoint, startFrom } from '../../checkpoint/savepoints/start-from.js';
import { refuseIfStopped } from '../../checkpoint/savepoints/stopped.js';
import { UpgradePlanner } from '../../checkpoint/upgrade/upgrade-planner.js';
import { Fenced } from '../../storage/redis/link.js';
import type { Servers } from '../../storage/redis/servers.js';
import { definitionOf, formatOf } from '../../streams/definition.js';
import { restarting } from '../scope/restarting.js';
import type { WorkerScope } from '../scope/scope.js';
import type { PinnedLinks } from './pinned-links.js';
import { checkConnectors, checkConnectorsAt, inputOfSavepoint } from './preflight.js';

/** What the user has said about the state that a worker starts on. */
export interface JoinPreparationSetup {
  readonly servers: Servers;
  readonly fresh: boolean;
  readonly drop: readonly string[];
  readonly from: Omit<StartingSavepoint, 'fresh' | 'checkConnectors'> | undefined;
  readonly shards: number | undefined;
  readonly acceptsOlderCheckpoint: boolean;
}

/** A job that this worker may join. */
export interface Joinable extends Recovered {
  notes: InstanceNotes;
}

/** All that comes before a session: a fresh start or one from a savepoint, recovery, and an upgrade. */
export class JoinPreparation {
  readonly succession: UpgradePlanner;
  /** The job as this worker last joined it. */
  private last: { instance: string; generation: string; format: number } | undefined;
  private fresh: boolean;

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: JoinPreparationSetup,
  ) {
    this.fresh = setup.fresh;
    this.succession = new UpgradePlanner(scope.plan.name, definitionOf(scope.plan), setup.drop, scope.log);
  }

  get hasJoined(): boolean {
    return this.last !== undefined;
  }

  /** A failure ends a worker's start. Once the worker has joined, it is tried again. */
  async prepare(links: PinnedLinks, signal: AbortSignal): Promise<Joinable> {
    const recovering = childOf(signal);
    const setup = await this.recoverySetup(links, recovering.signal, signal);
    const recovery = new Recovery(setup);
    const recover = async (): Promise<Joinable> => {
      const { from } = this.setup;
      const check = (instance: string, savepoint?: SavepointManifest, deletes = true): Promise<void> =>
        this.checkNewInstance(instance, savepoint, deletes, signal);
      if (from && !this.hasJoined) await startFrom(setup, { ...from, fresh: this.fresh, checkConnectors: check });
      else if (this.fresh) await recovery.startAfresh(check);
      this.fresh = false;
      await refuseIfStopped(setup, this.last?.instance);
      const recovered = await recovery.run();
      recovering.abort();
      return { ...recovered, notes: await readNotes(this.scope.archive, recovered.instance) };
    };
    if (this.hasJoined) return restarting('Recovery', this.scope, signal, () => unlessAborted(recover(), signal));
    return recover().catch((error: unknown) => {
      if (error instanceof Fenced || error instanceof InvariantError || isSetupError(error)) throw error;
      throw new SetupError(messageOf(error));
    });
  }

  joined({ instance, generation, definition, abilities }: Joinable): void {
    this.last = { instance, generation, format: formatOf(definition) };
    this.succession.joined(abilities);
  }

  /** Checks the connectors as they will find the job once it has started afresh, or from a savepoint. */
  private checkNewInstance(
    instance: string,
    savepoint: SavepointManifest | undefined,
    deletes: boolean,
    signal: AbortSignal,
  ): Promise<void> {
    const scope = { ...this.scope, instance, notes: { predecessors: savepoint?.predecessors ?? [] } };
    const input = savepoint ? inputOfSavepoint(savepoint) : { read: async () => [] };
    const check = (): Promise<void> => checkConnectorsAt(scope, input, signal, deletes);
    return deletes ? this.beforeDeleting(signal, check) : check();
  }

  /** An outside system that is down may yet refuse the start, so here it is waited for. */
  private beforeDeleting(signal: AbortSignal, check: () => Promise<void>): Promise<void> {
    return restarting('The check of the connectors, before any state is deleted,', this.scope, signal, check);
  }

  /** The links are closed by `linked`, and all else by `signal`. */
  private async recoverySetup(links: PinnedLinks, linked: AbortSignal, signal: AbortSignal): Promise<RecoverySetup> {
    const { plan, archive, log, metrics } = this.scope;
    const { servers, shards, acceptsOlderCheckpoint } = this.setup;
    return {
      job: plan.name,
      definition: definitionOf(plan),
      joinedFormat: this.last?.format,
      joinedGeneration: this.last?.generation,
      redis: servers.shown,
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
        const scope = { ...this.scope, instance, notes: await readNotes(archive, instance) };
        if (this.setup.drop.length === 0) await checkConnectors(scope, shards, signal);
        else await this.beforeDeleting(signal, () => checkConnectors(scope, shards, signal, true));
        return admission;
      },
    };
  }
}
