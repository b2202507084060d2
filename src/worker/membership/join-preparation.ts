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
import { type Definition, definitionOf, formatOf } from '../../streams/definition.js';
import { initialValuesOf } from '../../streams/initial-values.js';
import { restarting } from '../scope/restarting.js';
import type { WorkerScope } from '../scope/scope.js';
import type { PinnedLinks } from './pinned-links.js';
import { checkConnectors, checkConnectorsAt, inputOfSavepoint } from './preflight.js';

/** The user's options that say which state a worker starts on. */
export interface JoinPreparationSetup {
  readonly servers: Servers;
  readonly fresh: boolean;
  readonly drop: readonly string[];
  readonly from: Omit<StartingSavepoint, 'fresh' | 'checkConnectors'> | undefined;
  readonly shards: number | undefined;
  readonly acceptsOlderCheckpoint: boolean;
}

/** A job that this worker may join. */
export interface JoinableJob extends Recovered {
  notes: InstanceNotes;
}

/** Does all that precedes a session: a fresh start or a start from a savepoint, recovery, and an upgrade. */
export class JoinPreparation {
  readonly upgradePlanner: UpgradePlanner;
  private readonly definition: Definition;
  /** The job as this worker last joined it. */
  private lastJoined: { instance: string; generation: string; format: number } | undefined;
  /** The `fresh` option, until it has been carried out. A worker that joins again must not delete the state again. */
  private fresh: boolean;

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: JoinPreparationSetup,
  ) {
    this.fresh = setup.fresh;
    this.definition = { ...definitionOf(scope.plan), initials: initialValuesOf(scope.plan) };
    this.upgradePlanner = new UpgradePlanner(scope.plan.name, this.definition, setup.drop, scope.log);
  }

  get hasJoined(): boolean {
    return this.lastJoined !== undefined;
  }

  /** Makes the job ready to join. A failure ends a worker that has never joined, and is retried by one that has. */
  async prepare(links: PinnedLinks, signal: AbortSignal): Promise<JoinableJob> {
    const recovering = childOf(signal);
    const setup = await this.recoverySetup(links, recovering.signal, signal);
    const recovery = new Recovery(setup);
    const recover = async (): Promise<JoinableJob> => {
      const { from } = this.setup;
      const check = (instance: string, savepoint?: SavepointManifest, deletes = true): Promise<void> =>
        this.checkNewInstance(instance, savepoint, deletes, signal);
      if (from && !this.hasJoined) await startFrom(setup, { ...from, fresh: this.fresh, checkConnectors: check });
      else if (this.fresh) await recovery.startAfresh(check);
      this.fresh = false;
      await refuseIfStopped(setup, this.lastJoined?.instance);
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

  joined({ instance, generation, definition, capabilities }: JoinableJob): void {
    this.lastJoined = { instance, generation, format: formatOf(definition) };
    this.upgradePlanner.joined(capabilities);
  }

  /**
   * Checks the connectors against the state that a fresh start, or a start from a savepoint, will create. `deletes`
   * says whether that start deletes existing state.
   */
  private checkNewInstance(
    instance: string,
    savepoint: SavepointManifest | undefined,
    deletes: boolean,
    signal: AbortSignal,
  ): Promise<void> {
    const scope = { ...this.scope, instance, notes: { predecessors: savepoint?.predecessors ?? [] } };
    const input = savepoint ? inputOfSavepoint(savepoint) : { read: async () => [] };
    const check = (): Promise<void> => checkConnectorsAt(scope, input, signal, deletes);
    return deletes ? this.retryCheck(signal, check) : check();
  }

  /**
   * Retries a strict check of the connectors, before state is deleted. An external system that is down might reject the
   * job's settings once it is back, so the check must wait for its answer.
   */
  private retryCheck(signal: AbortSignal, check: () => Promise<void>): Promise<void> {
    return restarting('The check of the connectors, before any state is deleted,', this.scope, signal, check);
  }

  /** `linksSignal` closes the recovery's links to Redis, and `signal` ends all its other work. */
  private async recoverySetup(
    links: PinnedLinks,
    linksSignal: AbortSignal,
    signal: AbortSignal,
  ): Promise<RecoverySetup> {
    const { plan, archive, log, metrics } = this.scope;
    const { servers, shards, acceptsOlderCheckpoint } = this.setup;
    return {
      job: plan.name,
      definition: this.definition,
      joinedFormat: this.lastJoined?.format,
      joinedGeneration: this.lastJoined?.generation,
      redis: servers.shown,
      // Pin the Redis process before the store is read, so that the store shows every checkpoint that was completed on
      // an earlier process.
      home: await links.to(undefined, linksSignal),
      linkTo: (tag) => links.to(tag, linksSignal),
      tagsFor: (count) => servers.tagsFor(plan.name, count),
      shards,
      fallback: fallbackRulesOf(plan, acceptsOlderCheckpoint),
      archive,
      log,
      signal,
      haltOf: (instance) => haltOf(archive, instance),
      onRestored: () => void metrics.restores++,
      admit: async ({ definition, instance, now }, shards, markedFormat) => {
        const admission = await this.upgradePlanner.decide(definition, shards, now, markedFormat);
        if (typeof admission === 'object' || this.hasJoined) return admission;
        // Code that cannot start must neither disturb the running job nor drop anything.
        const scope = { ...this.scope, instance, notes: await readNotes(archive, instance) };
        if (this.setup.drop.length === 0) await checkConnectors(scope, shards, signal);
        else await this.retryCheck(signal, () => checkConnectors(scope, shards, signal, true));
        return admission;
      },
    };
  }
}
