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

/** A reserved start that is later than this is given up, since it would be too close to those of the next span. */
const MAX_LATENESS_MS = 100;
/** After so many were given up in a row a late one is used, or a worker that is always late would never start any. */
const MAX_LAPSES = 3;

const logOf = (cell: KeyCell): RateLog => (cell.box(cell.layout.slotOf(RATE_LOG))?.value ?? []) as RateLog;

/** When the key's own limit next allows an attempt. */
export function nextStartOf(cell: KeyCell, rate: Rate, now: number): number {
  return nextStart(logOf(cell), rate, now).at;
}

/** Counts an attempt against the key's own limit. Unlike the attempt's writes, this stays if the attempt fails. */
function countStart(cell: KeyCell, rate: Rate, now: number): void {
  cell.setBox(cell.layout.slotOf(RATE_LOG), withStarts(logOf(cell), rate, now, 1), now + rate.perMs);
}

/** The keys of one worker that wait for an operator's job-wide limit, first come, first served. */
class JobRateLimit {
  readonly queue = new Queue<KeyCell>();
  private reserved: Reservation = { at: -Infinity, count: 0 };
  private lapses = 0;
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
    if (now > at + MAX_LATENESS_MS && this.lapses++ < MAX_LAPSES) {
      this.reserved = { at, count: 0 };
      return undefined;
    }
    this.lapses = 0;
    const cell = this.queue.shift()!;
    this.reserved = { at, count: count - 1 };
    this.granted.add(cell);
    return cell;
  }

  /** Forfeits the reserved starts if no cell can use them. Kept for later, they would add to another span's. */
  dropUnusable(): void {
    if (this.reserved.count > 0 && this.dueAt === undefined) this.reserved = { at: this.reserved.at, count: 0 };
  }

  remove(cell: KeyCell): void {
    this.queue.remove(cell);
    this.take(cell);
    this.dropUnusable();
  }

  removeGroups(groups: ReadonlySet<number>): void {
    for (let left = this.queue.size; left > 0; left--) {
      const cell = this.queue.shift()!;
      if (!groups.has(cell.host.group.index)) this.queue.push(cell);
    }
    this.dropUnusable();
  }

  /** Takes back the start that the cell was given, and returns whether it had one. */
  take(cell: KeyCell): boolean {
    return this.granted.delete(cell);
  }
}

/** The rate limits of one worker's operators. */
export class RateLimits {
  private readonly limits = new Map<OperatorRuntime, JobRateLimit>();

  /** When a job-wide limit next needs a turn, or `Infinity`. */
  get dueAt(): number {
    let next = Infinity;
    if (this.limits.size > 0) for (const { dueAt = next } of this.limits.values()) next = Math.min(next, dueAt);
    return next;
  }

  get waiting(): KeyCell[] {
    return [...this.limits.values()].flatMap(({ queue }) => queue.peek(Infinity));
  }

  /** Counts an attempt against both limits. Returns false instead if the cell has to queue for the job-wide one. */
  takeStart(cell: KeyCell, now: number): boolean {
    const { runtime } = cell.host;
    const { keyRate, jobRate } = runtime.operator.policy;
    if (jobRate && !this.limits.get(runtime)?.take(cell)) {
      if (!this.limits.has(runtime)) this.limits.set(runtime, new JobRateLimit(runtime));
      cell.queued = true;
      this.limits.get(runtime)!.queue.push(cell);
      return false;
    }
    if (keyRate) countStart(cell, keyRate, now);
    return true;
  }

  async reserve(reserveStarts: ReserveStarts, now: () => number): Promise<void> {
    for (const limit of this.limits.values()) await limit.reserve(reserveStarts, now());
  }

  /** Hands the starts that are due to the queued cells, and has the executor advance those. */
  grant(now: number, executor: { readonly isTurnOver: boolean; advance(cell: KeyCell): void }): void {
    for (const limit of this.limits.values()) {
      while (!executor.isTurnOver) {
        const cell = limit.grantNext(now);
        if (!cell) break;
        cell.queued = false;
        executor.advance(cell);
        // A cell that has not queued up again has used its start or no longer needs it.
        if (!cell.queued) limit.take(cell);
      }
      limit.dropUnusable();
    }
  }

  /** Takes back the start that a cell was given, if any. */
  forfeit(cell: KeyCell): void {
    this.limits.get(cell.host.runtime)?.take(cell);
  }

  remove(cell: KeyCell): void {
    this.limits.get(cell.host.runtime)?.remove(cell);
  }

  /** Forgets the cells of groups that have left, each of which would use up a start. */
  removeGroups(groups: ReadonlySet<number>): void {
    for (const limit of this.limits.values()) limit.removeGroups(groups);
  }
}
