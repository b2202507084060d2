/*
 * Applies the two rate limits. A key's own limit is a log in its cell, so it commits with the key's other changes. The
 * job-wide limit of an operator is a log that all workers share: keys queue up, and the worker reserves starts for them.
 */
import { nextStart, type Rate, type RateLog, type Reservation, withStarts } from '../actors/rate-limit.js';
import { RATE_LOG } from '../state/layout.js';
import type { KeyCell } from './key-cell.js';
import { Queue } from './queue.js';
import type { OperatorRuntime } from './runtime.js';

/** Reserves up to `wanted` starts under an operator's job-wide limit. */
export type ReserveStarts = (operator: string, rate: Rate, wanted: number) => Promise<Reservation>;

const logOf = (cell: KeyCell): RateLog => (cell.box(cell.layout.slotOf(RATE_LOG))?.value ?? []) as RateLog;

/** When the key's own limit next allows an attempt. */
export function nextStartOf(cell: KeyCell, rate: Rate, now: number): number {
  return nextStart(logOf(cell), rate, now).at;
}

/** Counts an attempt against the key's own limit. Unlike the attempt's writes, this stays if the attempt fails. */
export function countStart(cell: KeyCell, rate: Rate, now: number): void {
  cell.setBox(cell.layout.slotOf(RATE_LOG), withStarts(logOf(cell), rate, now, 1), now + rate.perMs);
}

/** The keys of one worker that wait for an operator's job-wide limit, first come, first served. */
export class JobRateLimit {
  readonly queue = new Queue<KeyCell>();
  private reserved: Reservation = { at: -Infinity, count: 0 };
  /** The cells that have been given a start and have not used it yet. */
  private readonly granted = new WeakSet<KeyCell>();

  constructor(private readonly runtime: OperatorRuntime) {}

  /** When a turn is next needed, to reserve starts or to hand them out. */
  get dueAt(): number | undefined {
    return this.queue.size > 0 && this.runtime.hasRoom ? this.reserved.at : undefined;
  }

  async reserve(reserveStarts: ReserveStarts, now: number): Promise<void> {
    if (this.reserved.count > 0 || (this.dueAt ?? Infinity) > now) return;
    const { operator, pending } = this.runtime;
    const wanted = Math.min(this.queue.size, operator.policy.concurrency - pending);
    this.reserved = await reserveStarts(operator.id, operator.policy.jobRate!, wanted);
  }

  /** Takes the next cell from the queue and gives it a start, if one is due. */
  grantNext(now: number): KeyCell | undefined {
    const { at, count } = this.reserved;
    if (count === 0 || (this.dueAt ?? Infinity) > now) return undefined;
    const cell = this.queue.shift()!;
    this.reserved = { at, count: count - 1 };
    this.granted.add(cell);
    return cell;
  }

  /** Takes back the start that the cell was given, and returns whether it had one. */
  take(cell: KeyCell): boolean {
    return this.granted.delete(cell);
  }
}
