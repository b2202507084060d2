import { setImmediate } from 'node:timers/promises';
import { Signal } from '../../base/async/signal.js';
import { isVerifying } from '../../base/verifying.js';
import type { Uploader } from '../../checkpoint/uploader.js';
import { parseTask } from '../../dispatcher/tasks.js';
import { Engine } from '../../engine/engine.js';
import { fetchIndexes, fieldFetcher, haveState } from '../../storage/redis/reads.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';
import { type Acquired, Committer } from './committer.js';
import { Leases } from './leases.js';
import { MailboxReader } from './mailbox-reader.js';
import { waitLog } from './wait-log.js';

/** How long handlers run before their results are committed and everything else gets a chance. */
const TURN_MS = 50;
/** Alarms wake a group for its timers. The loop also checks this often, in case an alarm was lost. */
const TIMER_CHECK_MS = 1000;

/** Drives the engine against Redis. The next turn runs while the last one's commit is in flight. */
export class TurnLoop {
  readonly engine: Engine;
  readonly committer: Committer;
  readonly leases: Leases;
  /** Raised after each turn and each commit. */
  readonly turned: Signal;
  /** An async handler has settled since the last seal. */
  private woken = false;
  /** How long the current turn has yielded to other tasks. That does not count as the turn's own time. */
  private pausedMs = 0;
  /** The job is frozen, and all that the engine has done is in a commit. */
  private isQuiescent = false;
  /** A turn or a handler is under way. */
  private isBusy = false;
  /** Acquired tasks that have not been checked against recent crashes yet. */
  private readonly unchecked: Acquired[] = [];

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    uploader: Uploader | undefined,
  ) {
    const shards = scope.shards();
    this.turned = new Signal(scope.signal);
    this.committer = new Committer(scope, shards, control, uploader);
    this.engine = new Engine(scope.plan, {
      instance: scope.instance,
      shards: shards.count,
      cacheBytes: scope.cacheBytes,
      isVerifying: isVerifying(),
      turnMs: TURN_MS,
      now: scope.clock.now,
      random: Math.random,
      wake: () => {
        this.woken = true;
        this.committer.wanted.raise();
      },
      pause: () => this.pause(),
      fetchFields: fieldFetcher(shards, scope.session),
      haveState: (groups) => haveState(shards, scope.session, groups),
      fetchIndexes: async (requests) => {
        await this.committer.settled();
        return fetchIndexes(shards, scope.session, requests);
      },
      tallyOf: (operator) => scope.metrics.tallies.get(operator)!,
      onTaken: scope.metrics.traffic.onTaken,
      onCounted: scope.metrics.onCounted,
      crashWatch: scope.crashWatch,
      retired: scope.retired,
      onWait: waitLog(scope.log),
      onDeadLetter: scope.setAside.onDeadLetter,
    });
    this.leases = new Leases(scope, control, this.committer, this.engine, uploader);
  }

  start(): void {
    const { scope, engine } = this;
    scope.supervise(
      this.run().finally(() => {
        this.setBusy(false);
        engine.release(new Set(engine.groups.keys()));
      }),
    );
    const signals = { arrived: this.committer.wanted, turned: this.turned };
    for (const shard of scope.shardMap.shards) scope.supervise(new MailboxReader(scope, shard, engine, signals).run());
    scope.supervise(this.followAssignment());
  }

  /** If the job is frozen, resolves once no handler here can have any further effect. */
  async comeToRest(): Promise<void> {
    if (!this.control.isFrozen) return;
    await this.control.polled.until(() => this.isQuiescent || !this.control.isFrozen);
    await this.committer.settled();
  }

  private async followAssignment(): Promise<never> {
    for (;;) {
      await this.control.polled.next();
      if (!this.leases.isSettled || this.isQuiescent !== this.control.isFrozen) this.leases.look();
    }
  }

  private async run(): Promise<never> {
    const { scope, engine, committer, leases } = this;
    for (;;) {
      scope.signal.throwIfAborted();
      while (this.unchecked.length > 0) await scope.crashWatch.beforeStarting(this.unchecked.splice(0));
      leases.startArrived();
      const since = performance.now();
      const { isFrozen, isOverflowing } = this.control;
      const isPaused = isFrozen || isOverflowing;
      if (!isPaused && engine.hasWork()) {
        this.isQuiescent = false;
        this.setBusy(true);
        await engine.turn();
        // An unhandled rejection ends the process only once the event loop turns, and must do so before the commit.
        if (scope.crashWatch.isOn) await setImmediate();
      } else if (!this.woken && !committer.hasStaged && !leases.hasWork) {
        const dueInMs = isPaused ? Infinity : (engine.nextRetryOrTimeout() ?? Infinity) - scope.clock.now();
        await committer.wanted.next(Math.max(1, Math.min(dueInMs, TIMER_CHECK_MS)));
        continue;
      }

      this.woken = false;
      this.setBusy(engine.isBusy());
      const effects = engine.seal();
      const settleVerdicts = scope.crashWatch.sealVerdicts((task) => parseTask(task).kind === 'group');
      const turnMs = performance.now() - since - this.pausedMs;
      this.pausedMs = 0;
      scope.metrics.turnMs += turnMs;
      committer.turnMs += turnMs;
      const changes = leases.changes();
      const isQuiescent = isFrozen && !engine.isBusy();
      this.turned.raise();
      await committer.settled();
      const committing = committer.commit(effects, changes)?.then((acquired) => {
        engine.committed(effects);
        settleVerdicts?.();
        this.unchecked.push(...acquired);
        leases.committed(changes, acquired);
        this.turned.raise();
        if (acquired.length > 0) committer.wanted.raise();
      });
      if (committing) scope.supervise(committing);
      else engine.committed(effects);
      this.isQuiescent = isQuiescent;
      this.armAlarms();
      await setImmediate();
    }
  }

  private setBusy(isBusy: boolean): void {
    if (isBusy !== this.isBusy) this.scope.crashWatch.addBusy(isBusy ? 1 : -1);
    this.isBusy = isBusy;
  }

  private async pause(): Promise<void> {
    const [since, isForOthers] = [performance.now(), !this.engine.isBusy()];
    await setImmediate();
    if (isForOthers) this.pausedMs += performance.now() - since;
  }

  private armAlarms(): void {
    const now = this.scope.clock.now();
    for (const { index, clockIndex } of this.engine.groups.values()) {
      const { earliest } = clockIndex;
      if (earliest !== undefined && earliest > now) this.scope.alarms.arm(index, earliest);
    }
  }
}
