import type { Message } from '../dispatcher/frame.js';
import { TimeHeap } from '../timers/heap.js';
import type { Attempt, AttemptScope } from './attempt.js';
import type { CellCache } from './cache.js';
import type { KeyCell } from './key-cell.js';
import { Runner, type Surroundings } from './runner.js';
import { type OperatorRuntime, RECEIPTS } from './runtime.js';
import { type Arrival, storedArrival } from './stash.js';
import { nextTimer, stash, type Work } from './work.js';

/** Runs each key's messages and timers one at a time and in order, while other keys go on. */
export class Executor {
  /** No attempt starts after this time, so that a turn ends. */
  deadline = -Infinity;
  readonly runner: Runner;
  /** Cells that could run, but for the deadline or a receipt that is not loaded. */
  private ready: KeyCell[] = [];
  /** Cells that could run, but for their operator's concurrency. */
  private readonly crowded = new Map<OperatorRuntime, TimeHeap<KeyCell>>();
  private readonly retries = new TimeHeap<KeyCell>();
  private readonly pending = new Map<Attempt, { work: Work; timeoutAt: number }>();

  constructor(
    scope: AttemptScope,
    private readonly cache: CellCache,
    private readonly world: Surroundings,
  ) {
    this.runner = new Runner(scope, world, {
      suspend: (attempt, work, result) => this.suspend(attempt, work, result),
      retryAt: (time, cell) => this.retries.push(time, cell),
    });
  }

  get pendingCount(): number {
    return this.pending.size;
  }

  get hasReady(): boolean {
    if (this.ready.length > 0) return true;
    for (const [runtime, cells] of this.crowded) if (cells.size > 0 && runtime.hasRoom) return true;
    return false;
  }

  /** Whether nothing can happen to any cell until a message or the next turn comes to it. */
  get isAtRest(): boolean {
    return this.pending.size === 0 && !this.hasReady;
  }

  /** When a retry or a timeout next falls due. */
  nextDue(): number | undefined {
    let next = this.retries.firstTime;
    for (const { timeoutAt } of this.pending.values()) next = Math.min(next ?? Infinity, timeoutAt);
    return next;
  }

  /** The cell that remembers this message's outcome, if it has an idempotency key. */
  receiptOf(cell: KeyCell, { request }: Message): KeyCell | undefined {
    if (request?.idempotencyKey === undefined) return undefined;
    const key = `${cell.key.length}:${cell.field}:${request.idempotencyKey}`;
    return this.cache.get(cell.host.group.hosted.get(RECEIPTS)!, key);
  }

  /** Takes a message from the mailbox. Its cell and its receipt are loaded. */
  admit(cell: KeyCell, arrival: Arrival): void {
    const { message, watermark, arrivedAt } = arrival;
    this.runner.touch(cell);
    if (message.request?.notBefore !== undefined) {
      this.runner.delay(cell, arrival, message.request.notBefore);
    } else if (
      cell.stalled ||
      !cell.host.runtime.hasRoom ||
      (cell.hasTimers && cell.timers.due(watermark, arrivedAt))
    ) {
      cell.stash.push(arrival);
      this.advance(cell);
    } else {
      const receipt = this.receiptOf(cell, message);
      this.runner.start({ cell, arrival, timer: undefined, receipt, stashed: false }, arrivedAt);
    }
  }

  /** Runs what is due for a cell, until it is done or has to wait. */
  advance(cell: KeyCell): void {
    this.runner.touch(cell);
    while (!cell.running && !cell.queued && !cell.host.group.leaving) {
      const now = this.world.now();
      const { retry } = cell;
      if (retry && (retry[1] > now || (cell.wait && cell.wait.until > now))) return;
      const arrival = cell.hasStash ? cell.stash.first() : undefined;
      const timer = nextTimer(cell, arrival, now);
      if (timer?.value[4]) {
        cell.timers.fired(timer, now);
        cell.stash.push(storedArrival([cell.host.watermark, now, timer.value[4]]));
        continue;
      }
      if (!timer && !arrival) {
        if (cell.wait) cell.host.group.setWait(cell, undefined);
        cell.expire(now);
        return;
      }
      const receipt = timer ? undefined : this.receiptOf(cell, arrival!.message);
      if (!cell.host.runtime.hasRoom) this.awaitRoom(cell);
      else if (now > this.deadline || receipt?.loaded === false) this.awaitTurn(cell);
      else this.runner.start({ cell, arrival, timer, receipt, stashed: true }, now);
    }
  }

  /** Fires the timers that the watermark has passed since these cells' last messages, which spares them the index. */
  catchUp(cells: readonly KeyCell[], isFull: () => boolean): void {
    for (const cell of cells) {
      if (!cell.hasTimers || cell.stalled || !cell.timers.due(cell.host.watermark, -Infinity)) continue;
      if (this.world.now() > this.deadline || isFull()) return;
      this.advance(cell);
    }
  }

  /** Takes up a cell that an earlier owner left stalled. */
  adopt(cell: KeyCell): void {
    if (cell.retry) this.retries.push(cell.retry[1], cell);
    this.awaitTurn(cell);
  }

  /** Goes on with the cells that were waiting for this turn, a retry or a timeout. */
  resume(): void {
    const now = this.world.now();
    for (const [attempt, { work, timeoutAt }] of this.pending) {
      if (timeoutAt > now) continue;
      const error = new Error(
        `The handler did not finish within ${work.cell.host.runtime.operator.policy.timeoutMs} ms.`,
      );
      error.name = 'TimeoutError';
      attempt.abort(error);
      this.settle(attempt, work, false, error);
    }
    for (const runtime of this.crowded.keys()) this.fillRoom(runtime);
    const { ready } = this;
    this.ready = [];
    for (const cell of ready) {
      cell.queued = false;
      this.advance(cell);
    }
    while ((this.retries.firstTime ?? Infinity) <= now) {
      const cell = this.retries.pop()!;
      // Its retry may have run by another way, and the cell left the cache since.
      if (cell.loaded) this.advance(cell);
    }
  }

  hasPending(group: number): boolean {
    for (const { work } of this.pending.values()) if (work.cell.host.group.index === group) return true;
    return false;
  }

  /** Gives up the pending attempts of groups that have left. Their messages are stashed, so the next owner runs them. */
  abandon(groups: ReadonlySet<number>): void {
    for (const [attempt, { work }] of this.pending) {
      const { group, runtime } = work.cell.host;
      if (!groups.has(group.index)) continue;
      this.pending.delete(attempt);
      runtime.pending--;
      attempt.abort(new Error('The key has moved to another worker, or this worker is stopping.'));
    }
  }

  private suspend(attempt: Attempt, work: Work, result: PromiseLike<unknown>): void {
    stash(work);
    work.cell.running = true;
    work.cell.host.runtime.pending++;
    if (work.receipt) work.receipt.pins++;
    this.pending.set(attempt, { work, timeoutAt: attempt.now + work.cell.host.runtime.operator.policy.timeoutMs });
    Promise.resolve(result).then(
      (value) => this.settle(attempt, work, true, value),
      (error) => this.settle(attempt, work, false, error),
    );
  }

  private settle(attempt: Attempt, work: Work, succeeded: boolean, result: unknown): void {
    if (!this.pending.delete(attempt)) return;
    const { cell, receipt } = work;
    cell.running = false;
    cell.host.runtime.pending--;
    if (receipt) receipt.pins--;
    const now = this.world.now();
    if (succeeded) this.runner.succeed(attempt, work, result, now);
    else this.runner.fail(attempt, work, result, now);
    // Keys that have waited for room go first, or a few busy keys would keep it for ever.
    this.fillRoom(cell.host.runtime);
    this.advance(cell);
    this.world.wake();
  }

  private awaitTurn(cell: KeyCell): void {
    cell.queued = true;
    this.ready.push(cell);
  }

  private awaitRoom(cell: KeyCell): void {
    const { runtime } = cell.host;
    if (!this.crowded.has(runtime)) this.crowded.set(runtime, new TimeHeap());
    cell.queued = true;
    this.crowded.get(runtime)!.push(0, cell);
  }

  private fillRoom(runtime: OperatorRuntime): void {
    const cells = this.crowded.get(runtime);
    while (cells && cells.size > 0 && runtime.hasRoom && this.world.now() <= this.deadline) {
      const cell = cells.pop()!;
      cell.queued = false;
      this.advance(cell);
    }
  }
}
