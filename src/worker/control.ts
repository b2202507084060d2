import { decodeReleased, type Released } from '../checkpoint/cut.js';
import type { Link } from '../redis/link.js';
import { inspect, type JobRecord, parseRecord, type RawValues } from '../redis/record.js';
import { Signal } from '../signal.js';
import { type Assignment, decodeAssignment } from './assignment.js';
import type { SessionScope } from './scope.js';

export const POLL_MS = 100;
/** While a checkpoint is under way, each of its steps waits for a poll. */
export const BUSY_POLL_MS = 20;

const FIELDS = [
  'coordinator',
  'backlog',
  'output',
  'stage',
  'finishedBy',
  'slowest',
  'assignmentVersion',
  'checkpoint',
  'phase',
  'completed',
  'changes',
  'checkpointed',
] as const;

/** A session's view of the job record. Polling it is also the heartbeat that keeps the session's leases. */
export class Control {
  /** Raised after every poll. */
  readonly polled: Signal;
  record: Pick<JobRecord, (typeof FIELDS)[number]> = parseRecord(FIELDS, []);
  assignment: Assignment = decodeAssignment(undefined);
  released: Released = decodeReleased(undefined);
  /** How many sessions are not leaving. */
  workers = 0;
  /** Sources stop reading, because the last worker is about to stop. */
  draining = false;
  /** The session takes no tasks any more, and gives up those it has. */
  leaving = false;
  private readonly nudged: Signal;
  private nudgePending = false;
  private assignmentVersion = -1;

  constructor(
    private readonly scope: SessionScope,
    readonly link: Link,
    private readonly onBeat: () => void,
  ) {
    this.polled = new Signal(scope.signal);
    this.nudged = new Signal(scope.signal);
  }

  get isCoordinator(): boolean {
    return this.record.coordinator === this.scope.session;
  }

  get isFull(): boolean {
    return Math.max(this.record.backlog, this.record.output) > this.scope.plan.maxBacklogBytes;
  }

  /** Polls now, because this worker knows that the record has changed. */
  nudge(): void {
    this.nudgePending = true;
    this.nudged.raise();
  }

  /** Every commit reports the levels too, which makes backpressure prompt. */
  setLevels(backlog: number, output: number): void {
    const wasFull = this.isFull;
    Object.assign(this.record, { backlog, output });
    if (wasFull && !this.isFull) this.polled.raise();
  }

  async run(): Promise<never> {
    for (;;) {
      this.nudgePending = false;
      await this.poll();
      if (!this.nudgePending) await this.nudged.next(this.record.phase === 'idle' ? POLL_MS : BUSY_POLL_MS);
    }
  }

  private async poll(): Promise<void> {
    const { session, leaseMs, clock, metrics } = this.scope;
    const askedAt = Date.now();
    const [now, workers, values] = await this.link.run<[number, number, RawValues]>('poll', [
      session,
      leaseMs,
      this.leaving,
      FIELDS,
    ]);
    clock.observe(now, askedAt);
    this.onBeat();
    const record = parseRecord(FIELDS, values);
    if (record.assignmentVersion !== this.assignmentVersion || record.completed !== this.released.id) {
      const bulky = await inspect(this.link, ['generation', 'assignmentVersion', 'assignment', 'released']);
      if (bulky.generation !== this.scope.generation) return;
      this.assignmentVersion = bulky.assignmentVersion;
      this.assignment = decodeAssignment(bulky.assignment);
      this.released = decodeReleased(bulky.released);
    }
    this.record = record;
    this.workers = workers;
    metrics.backlogBytes.set(record.backlog);
    metrics.outputBytes.set(record.output);
    this.polled.raise();
  }
}
