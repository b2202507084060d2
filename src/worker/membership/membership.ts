import { childOf, unlessAborted, within } from '../../base/async/signal.js';
import { InvariantError } from '../../base/invariants.js';
import { randomId } from '../../base/random-id.js';
import { isVerifying } from '../../base/verifying.js';
import { JobStopped } from '../../checkpoint/savepoints/stopped.js';
import type { WorkerState } from '../../http/bodies.js';
import { Fenced } from '../../storage/redis/link.js';
import { RecordVerifier } from '../../storage/redis/record-rules.js';
import type { Shards } from '../../storage/redis/shards.js';
import { formatOf, historyOf } from '../../streams/definition.js';
import { SessionWatch } from '../crashes/session-watch.js';
import type { SessionScope, WorkerScope } from '../scope/scope.js';
import { moveFormatWhenAble } from '../session/format-move.js';
import { Session } from '../session/session.js';
import { standIn } from '../session/stand-in.js';
import type { AlarmHandler } from './alarm-handler.js';
import type { Heartbeat } from './heartbeat.js';
import { openSession } from './join.js';
import { JoinPreparation, type JoinPreparationSetup } from './join-preparation.js';
import { PinnedLinks } from './pinned-links.js';
import { checkConnectors } from './preflight.js';
import { type JobSummary, readSummary } from './summary.js';

export interface MembershipSetup extends JoinPreparationSetup {
  readonly bell: AlarmHandler;
  readonly heartbeat: Heartbeat;
  /** Ends the membership at once, without handing over. */
  readonly signal: AbortSignal;
  onJoined(): void;
  onFinished(summary: JobSummary): void;
}

/** Keeps a worker in its job, with one session after another: whenever one is fenced, the worker joins again. */
export class Membership {
  /** For a job without an end: what it had set aside when this worker began to leave. */
  lastSummary: JobSummary = { deadLetters: 0, lateRecords: 0, alreadyFinished: false };
  /** Where the savepoint is that the job has been stopped with. */
  savepoint: string | undefined;
  /** How often Redis has answered a poll. */
  polls = 0;
  private readonly entrance: JoinPreparation;
  private current: Session | undefined;
  private lastSession: string | undefined;
  private isLeaving = false;
  private finishedBefore = '';
  /** Ends the current session, or the recovery before it. */
  private ending: AbortController | undefined;
  /** The first broken invariant. It ends the worker, whatever else has ended the session. */
  private violation: InvariantError | undefined;

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: MembershipSetup,
  ) {
    this.entrance = new JoinPreparation(scope, setup);
  }

  get state(): WorkerState {
    if (this.isLeaving || this.setup.signal.aborted) return 'stopping';
    return this.current ? 'running' : this.entrance.hasJoined ? 'recovering' : 'starting';
  }

  get isFull(): boolean {
    return this.current?.control.backpressure.isFull ?? false;
  }

  /** Resolves after `leave` or the signal. Rejects if the worker cannot go on. */
  async run(): Promise<void> {
    const { signal } = this.setup;
    while (!signal.aborted && !this.isLeaving) {
      const ending = childOf(signal);
      this.ending = ending;
      try {
        await this.serve(ending);
      } catch (error) {
        this.fail(ending, error);
      }
      const { current } = this;
      this.current = undefined;
      this.setup.heartbeat.guard(undefined);
      this.setup.bell.shards = undefined;
      await current?.closed();
      if (this.violation) {
        await this.endSession();
        throw this.violation;
      }
      const reason: unknown = ending.signal.reason;
      if (signal.aborted || (this.isLeaving && reason instanceof Fenced)) return;
      if (!(reason instanceof Fenced)) {
        await this.endSession();
        if (!(reason instanceof JobStopped && this.entrance.hasJoined)) throw reason;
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

  private fail(ending: AbortController, error: unknown): void {
    if (error instanceof InvariantError) this.onViolation(error);
    ending.abort(error);
  }

  private onViolation(error: InvariantError): void {
    if (this.violation) return;
    this.violation = error;
    this.scope.log.error(error.message);
    this.ending?.abort(error);
  }

  private async serve(ending: AbortController): Promise<void> {
    const { scope, setup, entrance } = this;
    const { signal } = ending;
    const links = this.links();
    const job = await entrance.prepare(links, signal);
    const { generation, instance, notes, tags, definition, abilities } = job;
    const shards = (until: AbortSignal = signal): Shards => links.shards(definition.keyGroups, tags, until);
    const joining = shards();
    if (!entrance.hasJoined) await checkConnectors({ ...scope, instance, notes }, joining, signal);
    if (this.isLeaving) throw new Fenced('the worker is stopping');
    if (this.lastSession) await joining.home.run('renew', { session: this.lastSession, leaseMs: 0 });
    const id = randomId(8);
    this.lastSession = id;
    const finishedBy = await openSession(id, scope, joining, job);
    if (!entrance.hasJoined) this.finishedBefore = finishedBy;
    entrance.joined(job);
    setup.heartbeat.guard(id);
    setup.bell.shards = joining;

    const supervise = (work: Promise<unknown>): void => void work.catch((error: unknown) => this.fail(ending, error));
    const watching = { home: joining.home, session: id, instance, log: scope.log, signal, supervise };
    const sessionScope: SessionScope = {
      ...scope,
      session: id,
      instance,
      notes,
      generation,
      abilities,
      format: formatOf(definition),
      retired: historyOf(definition).retired,
      signal,
      tags,
      shardMap: joining.map,
      shards,
      crashWatch: new SessionWatch({ ...watching, reporter: setup.heartbeat }),
      supervise,
    };
    const session = new Session(sessionScope, () => {
      this.polls++;
      setup.heartbeat.beat();
    });
    this.current = session;
    setup.onJoined();
    sessionScope.supervise(standIn(sessionScope, session.control, entrance.succession));
    sessionScope.supervise(moveFormatWhenAble(sessionScope, session.control, entrance.succession));
    sessionScope.supervise(session.finished().then(async () => setup.onFinished(await this.summary(joining))));
    const location = await unlessAborted(session.stopped(), signal);
    this.lastSummary = await this.summary(joining);
    throw new JobStopped(scope.plan.name, location);
  }

  private async summary(shards: Shards): Promise<JobSummary> {
    const totals = await readSummary(shards);
    const alreadyFinished =
      this.finishedBefore !== '' && this.finishedBefore === this.current?.control.record.finishedBy;
    return { ...totals, alreadyFinished };
  }

  /** Spares the other workers the wait for a failed one's lease. */
  private async endSession(): Promise<void> {
    if (!this.lastSession) return;
    const ending = childOf(this.setup.signal);
    await within(500, this.links().unpinned(ending.signal).run('renew', { session: this.lastSession, leaseMs: 0 }));
    ending.abort();
  }

  private links(): PinnedLinks {
    const verifier = isVerifying() ? new RecordVerifier((error) => this.onViolation(error)) : undefined;
    return new PinnedLinks(this.setup.servers, this.scope.plan.name, this.scope.log, verifier);
  }
}
