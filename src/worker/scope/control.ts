import { Signal } from '../../base/async/signal.js';
import { decodeReleased, type Released } from '../../checkpoint/cut.js';
import { type Assignment, decodeAssignment } from '../../storage/redis/assignment.js';
import type { Link } from '../../storage/redis/link.js';
import { roomOf } from '../../storage/redis/memory.js';
import { inspect, type JobRecord, parseRecord, readRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { Backpressure, type Levels } from './backpressure.js';
import { FullWarning } from './full-warning.js';
import { checkLetterTallies } from './letter-tally.js';
import { BUSY_POLL_MS, POLL_MS, STANDING_FIELDS } from './polling.js';
import type { SessionScope } from './scope.js';

const FIELDS = [...STANDING_FIELDS, 'coordinator', 'term', 'publishing', 'deadLetterBytes'] as const;

/** A session's view of the job record. Polling it is also the heartbeat that keeps the session's leases. */
export class Control {
  /** Raised after every poll, and when the job stops being full. */
  readonly polled: Signal;
  readonly shards: Shards;
  /** The link to the home shard. */
  readonly link: Link;
  readonly backpressure: Backpressure;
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
  private readonly fullWarning: FullWarning;
  private readonly nudged: Signal;
  private nudgePending = false;
  private assignmentVersion = -1;

  constructor(
    private readonly scope: SessionScope,
    private readonly onBeat: () => void,
  ) {
    this.shards = scope.shards();
    this.link = this.shards.home;
    this.backpressure = new Backpressure(scope.plan, this.shards.count, () => this.polled.raise());
    this.fullWarning = new FullWarning(scope);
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

  /** How full the whole job is. */
  get levels(): Levels {
    return this.backpressure.levels;
  }

  /** Whether handlers must wait for the sinks to take output. */
  get isOverflowing(): boolean {
    return this.backpressure.isOverflowing;
  }

  /** Polls now, because this worker knows that the record has changed. */
  nudge(): void {
    this.nudgePending = true;
    this.nudged.raise();
  }

  async run(): Promise<never> {
    this.scope.supervise(checkLetterTallies(this.scope, this));
    for (const shard of this.shards.map.shards.slice(1))
      this.scope.supervise(this.backpressure.watch(this.scope, shard, this.shards.all[shard]!));
    for (;;) {
      this.nudgePending = false;
      await this.poll();
      if (!this.nudgePending) await this.nudged.next(this.record.phase === 'idle' ? POLL_MS : BUSY_POLL_MS);
    }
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
    this.backpressure.setLevels(0, { backlog, output, deadLetters, room: await roomOf(this.link, room) });
    this.fullWarning.warnIfFull(this.backpressure);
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
