import { SetupError } from '../../base/errors.js';
import type { Uploader } from '../../checkpoint/uploader.js';
import { parseTask, type Task } from '../../dispatcher/tasks.js';
import type { Engine } from '../../engine/engine.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';
import type { Acquired, Committer, LeaseChanges } from './committer.js';
import { RelayTask } from './relay-task.js';
import { SinkTask } from './sink-task.js';
import { SplitTask } from './split-task.js';

/** How long a group that is to move waits for its pending handlers. After that, the next owner runs them again. */
const HANDLER_GRACE_MS = 2000;

/** A task that runs its own loop. Key groups do not: the engine runs them. */
type IoTask = SplitTask | SinkTask | RelayTask;

type Held =
  { kind: 'group'; group: number; leavingSince?: number } | { kind: 'io'; ioTask: IoTask; stopping?: 'begun' | 'done' };

/**
 * Acquires and releases leases until the session holds what the coordinator has assigned to it, and starts and stops
 * the tasks. Lease changes travel in commits, and key groups enter and leave the engine only between turns.
 */
export class Leases {
  handlerGraceMs = HANDLER_GRACE_MS;
  private readonly held = new Map<string, Held>();
  /** Includes splits whose lease is released, but whose reader is still open to be told of a last checkpoint. */
  private readonly ioTasks = new Set<IoTask>();
  /** Tasks that a commit has acquired, and that have not been started yet. */
  private unstarted: Acquired[] = [];
  /** Tasks that a commit is acquiring or releasing, until Redis has answered. */
  private readonly inCommit = new Set<string>();
  private shouldRecheck = true;
  /** All relays deliver over these links. */
  private readonly receivers: Shards;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    private readonly committer: Committer,
    private readonly engine: Engine,
    private readonly uploader: Uploader | undefined,
  ) {
    this.receivers = scope.shards();
  }

  get hasWork(): boolean {
    return this.shouldRecheck || this.unstarted.length > 0;
  }

  /** Whether the session holds exactly what it should. */
  get isSettled(): boolean {
    const wanted = [...this.control.assignment.owners.keys()].filter((task) => this.isMine(task));
    const staying = (held: Held | undefined): boolean =>
      held !== undefined && (held.kind === 'group' ? held.leavingSince : held.stopping) === undefined;
    return wanted.length === this.held.size && wanted.every((task) => staying(this.held.get(task)));
  }

  get isEmpty(): boolean {
    return this.held.size + this.inCommit.size + this.unstarted.length === 0;
  }

  /** The held tasks that read a log: key groups, sink lanes and relays. */
  get logs(): string[] {
    return [...this.held.keys()].filter((task) => parseTask(task).kind !== 'split');
  }

  /**
   * Whether this session runs every sink lane, and each has delivered all the output that checkpoints have released.
   */
  get sinksCaughtUp(): boolean {
    const caughtUp = [...this.ioTasks].filter((ioTask) => ioTask instanceof SinkTask && ioTask.isCaughtUp);
    return caughtUp.length === this.scope.plan.sinks.size * this.scope.shardMap.count;
  }

  /** Resolves once every split's reader is closed; with `all`, the sinks' writers too. */
  async closed(all: boolean): Promise<void> {
    const ioTasks = [...this.ioTasks].filter((ioTask) => all || ioTask instanceof SplitTask);
    await Promise.allSettled(ioTasks.map((ioTask) => ioTask.ended));
  }

  /** Resolves once the splits of a stopped job have been told of its last checkpoint. */
  async acknowledged(): Promise<void> {
    await Promise.all([...this.ioTasks].map((ioTask) => ioTask instanceof SplitTask && ioTask.acknowledging));
  }

  /** Makes the turn loop compare the held leases with the assignment again. */
  recheck(): void {
    this.shouldRecheck = true;
    this.committer.wakeUp.raise();
  }

  /** Starts the tasks that commits have acquired. Call this before a turn. */
  startAcquired(): void {
    if (this.unstarted.length === 0) return;
    for (const acquired of this.unstarted.splice(0)) this.held.set(acquired.task, this.start(acquired));
    this.shouldRecheck = true;
  }

  /** The leases that the next commit is to acquire and release. Call this right after the seal for that commit. */
  changes(): LeaseChanges {
    const changes: LeaseChanges = { release: [], acquire: [] };
    if (!this.shouldRecheck) return changes;
    this.shouldRecheck = false;
    const groups = new Set<number>();
    for (const [task, held] of this.held) {
      if (!this.windDown(held, this.isMine(task))) continue;
      changes.release.push(task);
      if (held.kind === 'group') groups.add(held.group);
    }
    const known = new Set(this.unstarted.map(({ task }) => task));
    for (const task of this.control.assignment.owners.keys()) {
      if (this.isMine(task) && !this.held.has(task) && !this.inCommit.has(task) && !known.has(task))
        changes.acquire.push(task);
    }
    for (const task of changes.release) this.held.delete(task);
    for (const task of [...changes.release, ...changes.acquire]) this.inCommit.add(task);
    if (groups.size > 0) this.engine.release(groups);
    return changes;
  }

  committed({ release, acquire }: LeaseChanges, acquired: Acquired[]): void {
    for (const task of [...release, ...acquire]) this.inCommit.delete(task);
    for (const task of release) {
      const parsed = parseTask(task);
      if (parsed.kind !== 'group') continue;
      this.uploader?.forget(parsed.group);
      this.scope.alarms.forget(parsed.group);
    }
    this.unstarted.push(...acquired);
  }

  private isMine(task: string): boolean {
    return !this.control.leaving && this.control.assignment.owners.get(task) === this.scope.session;
  }

  private start(acquired: Acquired): Held {
    const { scope } = this;
    const task = parseTask(acquired.task);
    if (task.kind === 'group') {
      this.engine.host(task.group, acquired.cursor, acquired.position);
      scope.alarms.forget(task.group);
      return { kind: 'group', group: task.group };
    }
    const ioTask = this.createIoTask(task, acquired);
    this.ioTasks.add(ioTask);
    scope.supervise(ioTask.ended.finally(() => this.ioTasks.delete(ioTask)));
    return { kind: 'io', ioTask };
  }

  private createIoTask(task: Exclude<Task, { kind: 'group' }>, acquired: Acquired): IoTask {
    const { scope, control, committer } = this;
    if (task.kind === 'sink')
      return new SinkTask(scope, control, committer, connectorOf(scope.plan.sinks, task.sink), acquired);
    if (task.kind !== 'split') return new RelayTask(scope, committer, task, this.receivers.all[task.to]!, acquired);
    return new SplitTask(scope, control, committer, connectorOf(scope.plan.sources, task.source), task.split, acquired);
  }

  /**
   * Begins or continues to stop a task that must go, and returns whether its lease can be released now. A task that has
   * begun to stop is released even if it is assigned to this session again.
   */
  private windDown(held: Held, assigned: boolean): boolean {
    if (held.kind === 'group') {
      // While a stop with a savepoint has frozen the job, a group with a pending handler is released as if it were
      // moving. That abandons the handler after the grace period, and the group is then acquired again with nothing
      // running.
      const stays = assigned && !(this.control.isFrozen && this.engine.isBusy(held.group));
      if (stays && held.leavingSince === undefined) return false;
      held.leavingSince ??= performance.now();
      this.engine.groups.get(held.group)!.leaving = true;
      return !this.engine.isBusy(held.group) || performance.now() - held.leavingSince >= this.handlerGraceMs;
    }
    if (!assigned && held.stopping === undefined) {
      held.stopping = 'begun';
      const stopped = held.ioTask.stop().then(() => {
        held.stopping = 'done';
        this.recheck();
      });
      this.scope.supervise(stopped);
    }
    return held.stopping === 'done';
  }
}

function connectorOf<T>(connectors: ReadonlyMap<string, T>, id: string): T {
  const connector = connectors.get(id);
  if (!connector)
    throw new SetupError(
      `Another worker runs this job with a source or sink '${id}' that this one lacks: all must run the same code.`,
    );
  return connector;
}
