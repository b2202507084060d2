import { setTimeout as sleep } from 'node:timers/promises';
import { Signal } from '../../async/signal.js';
import { decodeReleased, type Released } from '../../checkpoint/cut.js';
import { type Assignment, decodeAssignment } from '../../dispatcher/assignment.js';
import type { Link } from '../../redis/link.js';
import { inspect, type JobRecord, parseRecord, type RawValues } from '../../redis/record.js';
import type { Shards } from '../../redis/shards.js';
import type { SessionScope } from './scope.js';

export const POLL_MS = 100;
/** While a checkpoint is under way, each of its steps waits for a poll. */
export const BUSY_POLL_MS = 20;
const MEMORY_WARNING_MS = 60_000;

/** Where the job stands. Every worker follows these fields of the job record, and the coordinator decides on them. */
export const STANDING_FIELDS = [
  'backlog',
  'output',
  'stage',
  'finishedBy',
  'slowest',
  'assignmentVersion',
  'checkpoint',
  'phase',
  'completed',
  'halt',
] as const;

const FIELDS = [...STANDING_FIELDS, 'coordinator', 'term', 'publishing'] as const;

/** How full a shard is, or all of them together. */
export interface Levels {
  backlog: number;
  output: number;
  /** The bytes left below `maxmemory` on the fullest server: negative past it, and infinite without one. */
  room: number;
}

type RawRoom = number | false;

const parseRoom = (raw: RawRoom): number => (raw === false ? Infinity : raw);

/** A session's view of the job record. Polling it is also the heartbeat that keeps the session's leases. */
export class Control {
  /** Raised after every poll. */
  readonly polled: Signal;
  readonly shards: Shards;
  /** The link to the home shard. */
  readonly link: Link;
  /** Of the whole job. */
  levels: Levels = { backlog: 0, output: 0, room: Infinity };
  /** Of the home shard. */
  record: Pick<JobRecord, (typeof FIELDS)[number]> = parseRecord(FIELDS, []);
  assignment: Assignment = decodeAssignment(undefined);
  released: Released = decodeReleased(undefined);
  /** When Redis last answered a poll. */
  polledAt = performance.now();
  /** How many sessions are not leaving. */
  workers = 0;
  /** Sources stop reading, because the last worker is about to stop. */
  draining = false;
  /** The session takes no tasks any more, and gives up those it has. */
  leaving = false;
  private readonly shardLevels: Levels[];
  private warnedAt = -Infinity;
  private readonly nudged: Signal;
  private nudgePending = false;
  private assignmentVersion = -1;

  constructor(
    private readonly scope: SessionScope,
    private readonly onBeat: () => void,
  ) {
    this.shards = scope.shards();
    this.link = this.shards.home;
    this.shardLevels = this.shards.all.map(() => ({ ...this.levels }));
    this.polled = new Signal(scope.signal);
    this.nudged = new Signal(scope.signal);
  }

  get isCoordinator(): boolean {
    return this.record.coordinator === this.scope.session;
  }

  /** Whether the job is stopping with a savepoint, so that splits must give nothing more. */
  get isHalting(): boolean {
    return this.record.halt !== '';
  }

  /** Whether that stop has come so far that no handler may run either. */
  get isFrozen(): boolean {
    return this.record.halt === 'frozen' || this.record.halt === 'stopped';
  }

  get isOutOfMemory(): boolean {
    return this.levels.room < 0;
  }

  get isFull(): boolean {
    const { backlog, output } = this.levels;
    return this.isOutOfMemory || Math.max(backlog, output) > this.scope.plan.maxBacklogBytes;
  }

  /** Timers and messages between actors make output even while the sources wait, so they must wait too in the end. */
  get isOverflowing(): boolean {
    return this.levels.output > this.scope.plan.stopAtBacklogBytes;
  }

  /** Polls now, because this worker knows that the record has changed. */
  nudge(): void {
    this.nudgePending = true;
    this.nudged.raise();
  }

  /** Every commit reports the levels too, which makes backpressure prompt. */
  setLevels(shard: number, levels: Partial<Levels>): void {
    const wasFull = this.isFull;
    Object.assign(this.shardLevels[shard]!, levels);
    this.levels = this.shardLevels.reduce((sum, next) => ({
      backlog: sum.backlog + next.backlog,
      output: sum.output + next.output,
      room: Math.min(sum.room, next.room),
    }));
    if (wasFull && !this.isFull) this.polled.raise();
  }

  async run(): Promise<never> {
    for (const shard of this.shards.map.shards.slice(1)) this.scope.supervise(this.watch(shard));
    for (;;) {
      this.nudgePending = false;
      await this.poll();
      if (!this.nudgePending) await this.nudged.next(this.record.phase === 'idle' ? POLL_MS : BUSY_POLL_MS);
    }
  }

  /** Apart from the poll, so that a shard that is out of reach does not cost the session its leases. */
  private async watch(shard: number): Promise<never> {
    const { session, signal } = this.scope;
    for (;;) {
      const [backlog, output, room] = await this.shards.all[shard]!.run<[number, number, RawRoom]>('glance', [session]);
      this.setLevels(shard, { backlog, output, room: parseRoom(room) });
      await sleep(POLL_MS, undefined, { signal });
    }
  }

  private warnOfMemory(): void {
    if (!this.isOutOfMemory || performance.now() < this.warnedAt + MEMORY_WARNING_MS) return;
    this.warnedAt = performance.now();
    this.scope.log.warn(
      'Redis has reached its maxmemory, so sources and clients wait while the backlog drains. If this lasts, raise maxmemory or give state a TTL.',
    );
  }

  private async poll(): Promise<void> {
    const { session, leaseMs, clock } = this.scope;
    const askedAt = Date.now();
    const [now, workers, room, values] = await this.link.run<[number, number, RawRoom, RawValues]>('poll', [
      session,
      leaseMs,
      this.leaving,
      FIELDS,
      this.scope.abilities.all,
    ]);
    clock.observe(now, askedAt);
    this.onBeat();
    const record = parseRecord(FIELDS, values);
    this.setLevels(0, { backlog: record.backlog, output: record.output, room: parseRoom(room) });
    this.warnOfMemory();
    if (record.assignmentVersion !== this.assignmentVersion || record.completed !== this.released.id) {
      const bulky = await inspect(this.link, ['generation', 'assignmentVersion', 'assignment', 'released']);
      if (bulky.generation !== this.scope.generation) return;
      this.assignmentVersion = bulky.assignmentVersion;
      this.assignment = decodeAssignment(bulky.assignment);
      this.released = decodeReleased(bulky.released);
    }
    this.record = record;
    this.workers = workers;
    this.polledAt = performance.now();
    this.polled.raise();
  }
}
