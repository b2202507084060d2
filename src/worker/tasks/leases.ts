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

type Runner = SplitTask | SinkTask | RelayTask;

type Held =
  | { kind: 'group'; group: number; leavingSince?: number }
  | { kind: 'runner'; runner: Runner; stopping?: 'begun' | 'done' };

/** Brings what a session holds in line with what it is assigned. It acts only between turns. */
export class Leases {
  handlerGraceMs = HANDLER_GRACE_MS;
  private readonly held = new Map<string, Held>();
  private readonly runners = new Set<Runner>();
  private arrived: Acquired[] = [];
  /** Tasks in a commit that has not been answered. */
  private readonly inCommit = new Set<string>();
  private shouldLook = true;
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
    return this.shouldLook || this.arrived.length > 0;
  }

  /** Whether the session holds exactly what it should. */
  get isSettled(): boolean {
    const wanted = [...this.control.assignment.owners.keys()].filter((task) => this.isMine(task));
    const staying = (held: Held | undefined): boolean =>
      held !== undefined && (held.kind === 'group' ? held.leavingSince : held.stopping) === undefined;
    return wanted.length === this.held.size && wanted.every((task) => staying(this.held.get(task)));
  }

  get isEmpty(): boolean {
    return this.held.size + this.inCommit.size + this.arrived.length === 0;
  }

  /** The groups, sinks and relays held. */
  get logs(): string[] {
    return [...this.held.keys()].filter((task) => parseTask(task).kind !== 'split');
  }

  /** Whether this session holds every sink, and each has all that checkpoints have released. */
  get sinksCaughtUp(): boolean {
    const caughtUp = [...this.runners].filter((runner) => runner instanceof SinkTask && runner.isCaughtUp);
    return caughtUp.length === this.scope.plan.sinks.size * this.scope.shardMap.count;
  }

  /** Resolves once every split's reader is closed; with `all`, the sinks' writers too. */
  async closed(all: boolean): Promise<void> {
    const runners = [...this.runners].filter((runner) => all || runner instanceof SplitTask);
    await Promise.allSettled(runners.map((runner) => runner.ended));
  }

  /** Resolves once the splits of a stopped job have been told of its last checkpoint. */
  async acknowledged(): Promise<void> {
    await Promise.all([...this.runners].map((runner) => runner instanceof SplitTask && runner.acknowledging));
  }

  look(): void {
    this.shouldLook = true;
    this.committer.wanted.raise();
  }

  /** Before a turn: starts what the last commit acquired. */
  startArrived(): void {
    if (this.arrived.length === 0) return;
    for (const acquired of this.arrived.splice(0)) this.held.set(acquired.task, this.start(acquired));
    this.shouldLook = true;
  }

  /** Right after a seal: what the commit of that seal is to take and give up. */
  changes(): LeaseChanges {
    const changes: LeaseChanges = { release: [], acquire: [] };
    if (!this.shouldLook) return changes;
    this.shouldLook = false;
    const groups = new Set<number>();
    for (const [task, held] of this.held) {
      if (!this.windDown(held, this.isMine(task))) continue;
      changes.release.push(task);
      if (held.kind === 'group') groups.add(held.group);
    }
    const known = new Set(this.arrived.map(({ task }) => task));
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
    this.arrived.push(...acquired);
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
    const runner = this.runnerOf(task, acquired);
    this.runners.add(runner);
    scope.supervise(runner.ended.finally(() => this.runners.delete(runner)));
    return { kind: 'runner', runner };
  }

  private runnerOf(task: Exclude<Task, { kind: 'group' }>, acquired: Acquired): Runner {
    const { scope, control, committer } = this;
    if (task.kind === 'sink')
      return new SinkTask(scope, control, committer, partOf(scope.plan.sinks, task.sink), acquired);
    if (task.kind !== 'split') return new RelayTask(scope, committer, task, this.receivers.all[task.to]!, acquired);
    return new SplitTask(scope, control, committer, partOf(scope.plan.sources, task.source), task.split, acquired);
  }

  /** Returns whether the task can be released now. One that has begun to leave does so even if it is assigned again. */
  private windDown(held: Held, assigned: boolean): boolean {
    if (held.kind === 'group') {
      // In a frozen job, a pending handler ends as it does when its group moves. The group then comes back at rest.
      const stays = assigned && !(this.control.isFrozen && this.engine.isBusy(held.group));
      if (stays && held.leavingSince === undefined) return false;
      held.leavingSince ??= performance.now();
      this.engine.groups.get(held.group)!.leaving = true;
      return !this.engine.isBusy(held.group) || performance.now() - held.leavingSince >= this.handlerGraceMs;
    }
    if (!assigned && held.stopping === undefined) {
      held.stopping = 'begun';
      const stopped = held.runner.stop().then(() => {
        held.stopping = 'done';
        this.look();
      });
      this.scope.supervise(stopped);
    }
    return held.stopping === 'done';
  }
}

function partOf<T>(parts: ReadonlyMap<string, T>, id: string): T {
  const part = parts.get(id);
  if (!part)
    throw new SetupError(
      `Another worker runs this job with a source or sink '${id}' that this one lacks: all must run the same code.`,
    );
  return part;
}
