import { decodeGroupPosition } from '../actors/position.js';
import { Recovery, randomId } from '../checkpoint/recovery.js';
import { logsOf } from '../checkpoint/restore.js';
import { messageOf } from '../describe.js';
import { isSetupError, SetupError } from '../errors.js';
import type { Keys } from '../redis/keys.js';
import { Fenced, Link } from '../redis/link.js';
import type { Servers } from '../redis/servers.js';
import { childOf, unlessAborted, within } from '../signal.js';
import { DEAD_LETTER_TABLE } from '../state/tables.js';
import { definitionOf } from '../streams/definition.js';
import type { Heartbeat } from './heartbeat.js';
import type { JobSummary } from './options.js';
import { checkConnectors } from './preflight.js';
import { restarting } from './restarting.js';
import type { SessionScope, WorkerScope } from './scope.js';
import { Session } from './session.js';

export interface MembershipSetup {
  readonly servers: Servers;
  readonly keys: Keys;
  readonly heartbeat: Heartbeat;
  readonly fresh: boolean;
  /** Ends the membership at once, without handing over. */
  readonly signal: AbortSignal;
  onJoined(): void;
  onFinished(summary: JobSummary): void;
}

/** Keeps a worker in its job: recovers what Redis has lost, joins, and does both again whenever it is fenced. */
export class Membership {
  /** For a job without an end: what it had set aside when this worker began to leave. */
  lastSummary: JobSummary = { deadLetters: 0, lateRecords: 0, alreadyFinished: false };
  private current: Session | undefined;
  private lastSession: string | undefined;
  private fresh: boolean;
  private hasJoined = false;
  private isLeaving = false;
  private finishedBefore = '';
  private inTrouble = false;

  constructor(
    private readonly scope: WorkerScope,
    private readonly setup: MembershipSetup,
  ) {
    this.fresh = setup.fresh;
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
      await current?.closed();
      const reason: unknown = ending.signal.reason;
      if (signal.aborted || (this.isLeaving && reason instanceof Fenced)) return;
      if (!(reason instanceof Fenced)) {
        await this.endSession();
        throw reason;
      }
      if (current) this.scope.log.warn(`This worker joins the job again, because ${reason.message}.`);
    }
  }

  async leave(timeoutMs: number): Promise<void> {
    this.isLeaving = true;
    if (this.current && !this.scope.plan.bounded) this.lastSummary = await this.summary(this.current.control.link);
    await this.current?.leave(timeoutMs);
  }

  private async serve(ending: AbortController): Promise<void> {
    const { scope, setup } = this;
    const { signal } = ending;
    // The server is known before the store is read, so that whatever an earlier server completed is found there.
    const probing = childOf(signal);
    const probe = this.link(probing.signal, undefined);
    await probe.call((redis) => redis.ping()).finally(() => probing.abort());
    const link = (until: AbortSignal = signal): Link => this.link(until, probe.server);

    const joining = link();
    const { generation, instance, definition } = await this.recover(joining, signal);
    if (!this.hasJoined) await checkConnectors({ ...scope, instance }, joining, signal);
    if (this.isLeaving) throw new Fenced('the worker is stopping');
    if (this.lastSession) await joining.run('renew', [this.lastSession, 0]);
    const id = randomId(8);
    this.lastSession = id;
    const askedAt = Date.now();
    const args = [id, generation, scope.leaseMs, JSON.stringify(definition), logsOf(definition)];
    const [now, finishedBy] = await joining.run<[number, Buffer]>('join', args);
    scope.clock.observe(now, askedAt);
    setup.heartbeat.guard(id);

    const supervise = (work: Promise<unknown>): void => void work.catch((error: unknown) => ending.abort(error));
    const sessionScope: SessionScope = { ...scope, session: id, instance, generation, signal, link, supervise };
    const session = new Session(sessionScope, () => setup.heartbeat.beat());
    this.current = session;
    if (!this.hasJoined) this.finishedBefore = finishedBy.toString();
    this.hasJoined = true;
    setup.onJoined();
    supervise(session.finished().then(async () => setup.onFinished(await this.summary(joining))));
    await unlessAborted(new Promise(() => {}), signal);
  }

  private recover(link: Link, signal: AbortSignal): ReturnType<Recovery['run']> {
    const { plan, archive, log, metrics } = this.scope;
    const onRestored = (): void => metrics.restores.inc();
    const recovery = new Recovery({
      job: plan.name,
      definition: definitionOf(plan),
      link,
      archive,
      log,
      signal,
      onRestored,
    });
    const recover = async (): ReturnType<Recovery['run']> => {
      if (this.fresh) await recovery.startAfresh();
      this.fresh = false;
      return recovery.run();
    };
    if (this.hasJoined) return restarting('Recovery', log, signal, () => unlessAborted(recover(), signal));
    return recover().catch((error: unknown) => {
      throw error instanceof Fenced || isSetupError(error) ? error : new SetupError(messageOf(error));
    });
  }

  private async summary(link: Link): Promise<JobSummary> {
    const [deadLetters, positions] = await link.run<[number, (Buffer | false)[]]>('summary', [DEAD_LETTER_TABLE]);
    const lateRecords = positions.reduce(
      (sum, position) => sum + decodeGroupPosition(position || undefined).lateRecords,
      0,
    );
    const alreadyFinished =
      this.finishedBefore !== '' && this.finishedBefore === this.current?.control.record.finishedBy;
    return { deadLetters, lateRecords, alreadyFinished };
  }

  /** Spares the other workers the wait for a failed one's lease. */
  private async endSession(): Promise<void> {
    if (!this.lastSession) return;
    const ending = childOf(this.setup.signal);
    await within(500, this.link(ending.signal, undefined).run('renew', [this.lastSession, 0]));
    ending.abort();
  }

  private link(signal: AbortSignal, server: string | undefined): Link {
    const { servers, keys } = this.setup;
    const onTrouble = (reason: string | undefined): void => {
      if (this.inTrouble === (reason !== undefined)) return;
      this.inTrouble = reason !== undefined;
      const redis = `Redis at ${servers.shown}`;
      if (reason === undefined) this.scope.log.info(`${redis} answers again.`);
      else this.scope.log.warn(`Waiting for ${redis}: ${reason}`);
    };
    return new Link({ servers, keys, signal, server, onTrouble });
  }
}
