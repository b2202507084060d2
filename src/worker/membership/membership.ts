/*
 * The membership folder keeps a worker in its job. A worker takes part through a session, which it loses when it is
 * fenced: its lease ran out, Redis failed over, or a new generation began. The worker then drops all that the session
 * held in memory, recovers the job if need be, and joins again.
 *
 * - membership.ts runs that loop, and builds the scope of each session.
 * - join-preparation.ts does what precedes a session: a fresh start or a start from a savepoint, recovery, and an
 *   upgrade. preflight.ts checks the connectors before the first session. join.ts registers a session in every shard.
 * - pinned-links.ts binds a session's connections to the Redis processes that its recovery has checked.
 * - heartbeat.ts renews the session from a second thread while the main thread is blocked. heartbeat-thread.js is that
 *   thread's program, heartbeat-url.ts locates the program, and heartbeat-connection.js is its Redis client.
 * - alarm-handler.ts turns timer alarms into wake-ups. summary.ts counts a job's dead letters and late records.
 *
 * Invariants:
 * - A worker has at most one session. It closes the old one, and ends it in Redis, before it opens the next.
 * - Every session is preceded by a recovery, and talks only to the Redis processes that this recovery has seen.
 * - A session joins the home shard first. The coordinator relies on that to tell which sessions have ended.
 * - A worker that starts checks its connectors before it deletes any state or disturbs the running job.
 * - A session that is fenced is followed by another. Any other failure of a session ends the worker.
 */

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
import { reclaimAbandonedJob } from '../session/reclaim-job.js';
import { Session } from '../session/session.js';
import type { AlarmHandler } from './alarm-handler.js';
import type { Heartbeat } from './heartbeat.js';
import { openSession } from './join.js';
import { JoinPreparation, type JoinPreparationSetup } from './join-preparation.js';
import { PinnedLinks } from './pinned-links.js';
import { checkConnectors } from './preflight.js';
import { type JobSummary, readSummary } from './summary.js';

export interface MembershipSetup extends JoinPreparationSetup {
  readonly alarmHandler: AlarmHandler;
  readonly heartbeat: Heartbeat;
  /** Ends the membership at once, without handing over. */
  readonly signal: AbortSignal;
  onJoined(): void;
  onFinished(summary: JobSummary): void;
}

/** Keeps a worker in its job, with one session after another: whenever one is fenced, the worker joins again. */
export class Membership {
  /** The summary as of when this worker began to leave an unbounded job, or when the job stopped with a savepoint. */
  lastSummary: JobSummary = { deadLetters: 0, lateRecords: 0, alreadyFinished: false };
  /** The location of the savepoint that the job has been stopped with, if any. */
  savepoint: string | undefined;
  /** Counts the polls that Redis has answered, over all sessions. */
  polls = 0;
  private readonly preparation: JoinPreparation;
  private current: Session | undefined;
  private lastSession: string | undefined;
  private isLeaving = false;
  /** The job record's `finishedBy` when this worker first joined. It is empty unless the job was finished by then. */
  private finishedByAtStart = '';
  /** Ends the current session, or the recovery before it. */
  private ending: AbortController | undefined;
  /** The first broken invariant. It ends the worker, whatever else has ended the session. */
  private violation: InvariantError | undefined;

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: MembershipSetup,
  ) {
    this.preparation = new JoinPreparation(scope, setup);
  }

  get state(): WorkerState {
    if (this.isLeaving || this.setup.signal.aborted) return 'stopping';
    return this.current ? 'running' : this.preparation.hasJoined ? 'recovering' : 'starting';
  }

  get isFull(): boolean {
    return this.current?.control.backpressure.isFull ?? false;
  }

  /** Resolves after `leave`, the setup's signal, or a stop with a savepoint. Rejects if the worker cannot go on. */
  async run(): Promise<void> {
    const { signal } = this.setup;
    while (!signal.aborted && !this.isLeaving) {
      const ending = childOf(signal);
      this.ending = ending;
      try {
        await this.runSession(ending);
      } catch (error) {
        this.fail(ending, error);
      }
      const { current } = this;
      this.current = undefined;
      this.setup.heartbeat.guard(undefined);
      this.setup.alarmHandler.shards = undefined;
      await current?.closed();
      if (this.violation) {
        await this.endSession();
        throw this.violation;
      }
      const reason: unknown = ending.signal.reason;
      if (signal.aborted || (this.isLeaving && reason instanceof Fenced)) return;
      if (!(reason instanceof Fenced)) {
        await this.endSession();
        if (!(reason instanceof JobStopped && this.preparation.hasJoined)) throw reason;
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

  /**
   * Recovers the job, joins it, and runs one session. It never resolves: it throws the reason why the session has
   * ended.
   */
  private async runSession(ending: AbortController): Promise<void> {
    const { scope, setup, preparation } = this;
    const { signal } = ending;
    const links = this.links();
    const job = await preparation.prepare(links, signal);
    const { generation, instance, notes, tags, definition, capabilities } = job;
    const shards = (until: AbortSignal = signal): Shards => links.shards(definition.keyGroups, tags, until);
    const sessionShards = shards();
    if (!preparation.hasJoined) await checkConnectors({ ...scope, instance, notes }, sessionShards, signal);
    if (this.isLeaving) throw new Fenced('the worker is stopping');
    // A lease of 0 ends the previous session, so that its tasks are free at once.
    if (this.lastSession) await sessionShards.home.run('renew', { session: this.lastSession, leaseMs: 0 });
    const id = randomId(8);
    this.lastSession = id;
    const finishedBy = await openSession(id, scope, sessionShards, job);
    if (!preparation.hasJoined) this.finishedByAtStart = finishedBy;
    preparation.joined(job);
    setup.heartbeat.guard(id);
    setup.alarmHandler.shards = sessionShards;

    const supervise = (work: Promise<unknown>): void => void work.catch((error: unknown) => this.fail(ending, error));
    const watching = { home: sessionShards.home, session: id, instance, log: scope.log, signal, supervise };
    const sessionScope: SessionScope = {
      ...scope,
      session: id,
      instance,
      notes,
      generation,
      capabilities,
      format: formatOf(definition),
      retired: historyOf(definition).retired,
      signal,
      tags,
      shardMap: sessionShards.map,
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
    sessionScope.supervise(reclaimAbandonedJob(sessionScope, session.control, preparation.upgradePlanner));
    sessionScope.supervise(moveFormatWhenAble(sessionScope, session.control, preparation.upgradePlanner));
    sessionScope.supervise(session.finished().then(async () => setup.onFinished(await this.summary(sessionShards))));
    const location = await unlessAborted(session.stopped(), signal);
    this.lastSummary = await this.summary(sessionShards);
    throw new JobStopped(scope.plan.name, location);
  }

  private async summary(shards: Shards): Promise<JobSummary> {
    const totals = await readSummary(shards);
    const alreadyFinished =
      this.finishedByAtStart !== '' && this.finishedByAtStart === this.current?.control.record.finishedBy;
    return { ...totals, alreadyFinished };
  }

  /** Tries to end the last session in Redis, so that other workers need not wait for its lease to run out. */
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
