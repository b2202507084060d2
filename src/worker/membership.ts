import { decodeGroupPosition } from '../actors/position.js';
import type { FallbackRules } from '../checkpoint/fallback.js';
import { randomId } from '../checkpoint/generation.js';
import { type Recovered, Recovery, type RecoverySetup } from '../checkpoint/recovery.js';
import { messageOf } from '../describe.js';
import { isSetupError, SetupError } from '../errors.js';
import type { WorkerState } from '../http/shapes.js';
import { Fenced } from '../redis/link.js';
import type { Servers } from '../redis/servers.js';
import type { Shards } from '../redis/shards.js';
import { haltOf, type InstanceNotes, readNotes } from '../savepoints/instance.js';
import { type From, startFrom } from '../savepoints/start-from.js';
import { JobStopped, refuseIfStopped } from '../savepoints/stopped.js';
import { childOf, unlessAborted, within } from '../signal.js';
import { DEAD_LETTER_TABLE } from '../state/tables.js';
import { definitionOf, historyOf } from '../streams/definition.js';
import { type Admission, Succession } from '../upgrade/succession.js';
import type { Bell } from './bell.js';
import type { Heartbeat } from './heartbeat.js';
import type { JobSummary } from './options.js';
import { PinnedLinks } from './pinned-links.js';
import { checkConnectors } from './preflight.js';
import { restarting } from './restarting.js';
import type { SessionScope, WorkerScope } from './scope.js';
import { Session } from './session.js';
import { standIn } from './stand-in.js';

export interface MembershipSetup {
  readonly servers: Servers;
  readonly bell: Bell;
  readonly heartbeat: Heartbeat;
  readonly fresh: boolean;
  readonly drop: readonly string[];
  readonly from: Omit<From, 'fresh'> | undefined;
  readonly shards: number | undefined;
  readonly acceptsOlderCheckpoint: boolean;
  /** Ends the membership at once, without handing over. */
  readonly signal: AbortSignal;
  onJoined(): void;
  onFinished(summary: JobSummary): void;
}

/** Keeps a worker in its job: recovers what Redis has lost, joins, and does both again whenever it is fenced. */
export class Membership {
  /** For a job without an end: what it had set aside when this worker began to leave. */
  lastSummary: JobSummary = { deadLetters: 0, lateRecords: 0, alreadyFinished: false };
  /** Where the savepoint is that the job has been stopped with. */
  savepoint: string | undefined;
  private readonly succession: Succession;
  private instance: string | undefined;
  /** How often Redis has answered a poll. */
  polls = 0;
  private current: Session | undefined;
  private lastSession: string | undefined;
  private fresh: boolean;
  private hasJoined = false;
  private isLeaving = false;
  private finishedBefore = '';

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: MembershipSetup,
  ) {
    this.fresh = setup.fresh;
    this.succession = new Succession(scope.plan.name, definitionOf(scope.plan), setup.drop, scope.log);
  }

  get state(): WorkerState {
    if (this.isLeaving || this.setup.signal.aborted) return 'stopping';
    return this.current ? 'running' : this.hasJoined ? 'recovering' : 'starting';
  }

  get isFull(): boolean {
    return this.current?.control.isFull ?? false;
  }

  /** Resolves after `leave` or the signal. Rejects if the worker cannot go on. */
  async run(): Promise<void> {
    const { signal } = this.setup;
    while (!signal.aborted && !this.isLeaving) {
      const ending = childOf(signal);
      try {
        await this.serve(ending);
      } catch (error) {
        ending.abort(error);
      }
      const { current } = this;
      this.current = undefined;
      this.setup.heartbeat.guard(undefined);
      this.setup.bell.shards = undefined;
      await current?.closed();
      const reason: unknown = ending.signal.reason;
      if (signal.aborted || (this.isLeaving && reason instanceof Fenced)) return;
      if (!(reason instanceof Fenced)) {
        await this.endSession();
        if (!(reason instanceof JobStopped && this.hasJoined)) throw reason;
        this.savepoint = reason.location;
        return;
      }
      if (current) this.scope.log.warn(`This worker joins the job again, because ${reason.message}.`);
    }
  }

  async leave(timeoutMs: number): Promise<void> {
    this.isLeaving = true;
    if (this.current && !this.scope.plan.bounded) this.lastSummary = await this.summary(this.current.control.shards);
    await this.current?.leave(timeoutMs);
  }

  private async serve(ending: AbortController): Promise<void> {
    const { scope, setup } = this;
    const { signal } = ending;
    const links = this.links();
    const { generation, instance, notes, tags, ...admission } = await this.recover(links, signal);
    const { definition, abilities } = admission;
    const shards = (until: AbortSignal = signal): Shards => links.shards(definition.keyGroups, tags, until);
    const joining = shards();
    if (!this.hasJoined) await checkConnectors({ ...scope, instance, notes }, joining, signal);
    if (this.isLeaving) throw new Fenced('the worker is stopping');
    const id = await this.join(joining, generation, admission);
    this.succession.joined(abilities);
    setup.heartbeat.guard(id);
    setup.bell.shards = joining;

    const sessionScope: SessionScope = {
      ...scope,
      session: id,
      instance,
      notes,
      generation,
      abilities,
      retired: historyOf(definition).retired,
      signal,
      tags,
      shardMap: joining.map,
      shards,
      link: (until) => shards(until).home,
      supervise: (work) => void work.catch((error: unknown) => ending.abort(error)),
    };
    const session = new Session(sessionScope, () => {
      this.polls++;
      setup.heartbeat.beat();
    });
    this.current = session;
    this.hasJoined = true;
    this.instance = instance;
    setup.onJoined();
    sessionScope.supervise(standIn(sessionScope, session.control, this.succession));
    sessionScope.supervise(session.finished().then(async () => setup.onFinished(await this.summary(joining))));
    const location = await unlessAborted(session.stopped(), signal);
    this.lastSummary = await this.summary(joining);
    throw new JobStopped(scope.plan.name, location);
  }

  /** Opens a session, in the home shard first, and returns its id. */
  private async join(shards: Shards, generation: string, { found, definition, abilities }: Admission): Promise<string> {
    const { home, map } = shards;
    if (this.lastSession) await home.run('renew', [this.lastSession, 0]);
    const id = randomId(8);
    this.lastSession = id;
    const { code, endedLogs } = historyOf(definition);
    const starts = map.sinkTasks(definition.sinks).map((task) => [task, endedLogs[task] ?? 0] as const);
    const logs = map.split(starts, ([task]) => map.ofTask(task));
    const before = historyOf(JSON.parse(found)).code;
    const admission = [
      found,
      JSON.stringify(definition),
      code,
      before !== '' && before !== code,
      JSON.stringify(abilities),
    ];
    const join = (shard: number): Promise<[now: number, finishedBy: Buffer]> =>
      shards.all[shard]!.run('join', [id, generation, this.scope.leaseMs, logs[shard]!, shard === 0 && admission]);
    const askedAt = Date.now();
    const [now, finishedBy] = await join(0);
    this.scope.clock.observe(now, askedAt);
    if (!this.hasJoined) this.finishedBefore = finishedBy.toString();
    await Promise.all(map.shards.slice(1).map(join));
    return id;
  }

  private async recover(links: PinnedLinks, signal: AbortSignal): Promise<Recovered & { notes: InstanceNotes }> {
    const { plan, archive, log, metrics } = this.scope;
    const { servers, shards } = this.setup;
    const recovering = childOf(signal);
    const setup: RecoverySetup = {
      job: plan.name,
      definition: definitionOf(plan),
      // The server is known before the store is read, so that whatever an earlier server completed is found there.
      home: await links.to(undefined, recovering.signal),
      linkTo: (tag) => links.to(tag, recovering.signal),
      tagsFor: (count) => servers.tagsFor(plan.name, count),
      shards,
      fallback: this.fallbackRules(),
      archive,
      log,
      signal,
      haltOf: (instance) => haltOf(archive, instance),
      onRestored: () => void metrics.restores++,
      admit: async ({ definition, instance, now }, shards) => {
        const admission = await this.succession.decide(definition, shards, now);
        if (typeof admission === 'object' || this.hasJoined) return admission;
        // Code that cannot start must neither disturb the running job nor drop anything.
        await checkConnectors({ ...this.scope, instance, notes: await readNotes(archive, instance) }, shards, signal);
        return admission;
      },
    };
    const recovery = new Recovery(setup);
    const recover = async (): Promise<Recovered & { notes: InstanceNotes }> => {
      const { from } = this.setup;
      if (from && !this.hasJoined) await startFrom(setup, { ...from, fresh: this.fresh });
      else if (this.fresh) await recovery.startAfresh();
      this.fresh = false;
      await refuseIfStopped(setup, this.instance);
      const recovered = await recovery.run();
      recovering.abort();
      return { ...recovered, notes: await readNotes(archive, recovered.instance) };
    };
    if (this.hasJoined) return restarting('Recovery', this.scope, signal, () => unlessAborted(recover(), signal));
    return recover().catch((error: unknown) => {
      throw error instanceof Fenced || isSetupError(error) ? error : new SetupError(messageOf(error));
    });
  }

  private fallbackRules(): FallbackRules {
    const { sources, sinks, operators } = this.scope.plan;
    const discardingSources = new Set(
      [...sources.values()].filter(({ source }) => source.discardsInput).map(({ id }) => id),
    );
    const hasActors = [...operators.values()].some(({ operator }) => operator.handlers);
    const makesPromises = sinks.size > 0 || hasActors || discardingSources.size > 0;
    return { makesPromises, discardingSources, isAccepted: this.setup.acceptsOlderCheckpoint };
  }

  private async summary(shards: Shards): Promise<JobSummary> {
    const answers = await shards.each((link, shard) =>
      link.run<[number, (Buffer | false)[]]>('summary', [DEAD_LETTER_TABLE, ...shards.map.rangeOf(shard)]),
    );
    const deadLetters = answers.reduce((sum, [count]) => sum + count, 0);
    const lateRecords = answers
      .flatMap(([, positions]) => positions)
      .reduce((sum, position) => sum + decodeGroupPosition(position || undefined).lateRecords, 0);
    const alreadyFinished =
      this.finishedBefore !== '' && this.finishedBefore === this.current?.control.record.finishedBy;
    return { deadLetters, lateRecords, alreadyFinished };
  }

  /** Spares the other workers the wait for a failed one's lease. */
  private async endSession(): Promise<void> {
    if (!this.lastSession) return;
    const ending = childOf(this.setup.signal);
    await within(500, this.links().unpinned(ending.signal).run('renew', [this.lastSession, 0]));
    ending.abort();
  }

  private links(): PinnedLinks {
    return new PinnedLinks(this.setup.servers, this.scope.plan.name, this.scope.log);
  }
}
