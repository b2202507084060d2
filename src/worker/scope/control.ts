import { setTimeout as sleep } from 'node:timers/promises';
import { Signal } from '../../base/async/signal.js';
import { counted } from '../../base/describe.js';
import { decodeReleased, type Released } from '../../checkpoint/cut.js';
import { type Assignment, decodeAssignment } from '../../storage/redis/assignment.js';
import type { Link } from '../../storage/redis/link.js';
import { roomOf } from '../../storage/redis/memory.js';
import { inspect, type JobRecord, parseRecord, readRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { checkLetterTallies } from './letter-tally.js';
import type { SessionScope } from './scope.js';

export const POLL_MS = 100;
/** While a checkpoint is under way, each of its steps waits for a poll. */
export const BUSY_POLL_MS = 20;
const FULL_WARNING_MS = 60_000;
/** Dead letters that take less are not named as a reason why Redis is full. */
const NOTABLE_LETTER_BYTES = 1024 * 1024;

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

const FIELDS = [...STANDING_FIELDS, 'coordinator', 'term', 'publishing', 'deadLetterBytes'] as const;

/** How full a shard is, or all of them together. */
export interface Levels {
  backlog: number;
  output: number;
  /** The bytes that dead letters take. */
  deadLetters: number;
  /** The bytes left below `maxmemory` on the fullest server: negative past it, and infinite without one. */
  room: number;
}

/** A session's view of the job record. Polling it is also the heartbeat that keeps the session's leases. */
export class Control {
  /** Raised after every poll. */
  readonly polled: Signal;
  readonly shards: Shards;
  /** The link to the home shard. */
  readonly link: Link;
  /** Of the whole job. */
  levels: Levels = { backlog: 0, output: 0, deadLetters: 0, room: Infinity };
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
  private warned = { at: -Infinity, namesLetters: false };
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

  get isFullOfLetters(): boolean {
    return this.levels.deadLetters > this.scope.plan.maxDeadLetterBytes;
  }

  get isFull(): boolean {
    const { backlog, output } = this.levels;
    return this.isOutOfMemory || this.isFullOfLetters || Math.max(backlog, output) > this.scope.plan.maxBacklogBytes;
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
      deadLetters: sum.deadLetters + next.deadLetters,
      room: Math.min(sum.room, next.room),
    }));
    if (wasFull && !this.isFull) this.polled.raise();
  }

  async run(): Promise<never> {
    this.scope.supervise(checkLetterTallies(this.scope, this));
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
      const link = this.shards.all[shard]!;
      const { backlog, output, room, deadLetterBytes: deadLetters } = await link.run('read-levels', { session });
      this.setLevels(shard, { backlog, output, deadLetters, room: await roomOf(link, room) });
      await sleep(POLL_MS, undefined, { signal });
    }
  }

  private warnIfFull(): void {
    if (!this.isOutOfMemory && !this.isFullOfLetters) return;
    const { log, plan } = this.scope;
    const { deadLetters } = this.levels;
    const namesLetters = this.isFullOfLetters || deadLetters >= NOTABLE_LETTER_BYTES;
    if (namesLetters === this.warned.namesLetters && performance.now() < this.warned.at + FULL_WARNING_MS) return;
    this.warned = { at: performance.now(), namesLetters };
    const letters = `The job's dead letters take ${counted(deadLetters, 'byte')}`;
    const advice = 'Run `keyloom dead-letters` to list them, and retry or discard them';
    if (this.isFullOfLetters) {
      log.warn(
        `${letters}, more than its maxDeadLetterBytes of ${plan.maxDeadLetterBytes}, so sources and clients wait. ${advice}, or raise that option.`,
      );
      return;
    }
    const full =
      'Redis has reached its maxmemory, so sources and clients wait while the backlog drains. If this lasts, raise maxmemory or give state a TTL.';
    log.warn(namesLetters ? `${full} ${letters}. ${advice}.` : full);
  }

  private async poll(): Promise<void> {
    const { session, leaseMs, clock } = this.scope;
    const askedAt = Date.now();
    const { now, workers, room, record } = await readRecord(this.link, FIELDS, (fields) =>
      this.link.run('poll', {
        session,
        leaseMs,
        isLeaving: this.leaving,
        fields,
        mayCoordinate: this.scope.abilities.all,
      }),
    );
    clock.observe(now, askedAt);
    this.onBeat();
    const { backlog, output, deadLetterBytes: deadLetters } = record;
    this.setLevels(0, { backlog, output, deadLetters, room: await roomOf(this.link, room) });
    this.warnIfFull();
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
