import { reportOf } from '../describe.js';
import { encodeMessage, type Message } from '../dispatcher/frame.js';
import type { Outcome } from '../dispatcher/outcome.js';
import { isTerminal } from '../errors.js';
import { migrate, Unreadable } from '../state/migration.js';
import { TimeHeap } from '../timers/heap.js';
import { Attempt, type AttemptScope } from './attempt.js';
import type { CellCache } from './cache.js';
import type { KeyCell } from './key-cell.js';
import { type OperatorRuntime, RECEIPTS } from './runtime.js';
import { type Arrival, storedArrival } from './stash.js';
import { awaitOtherCode, ON_TIMER, Unhandled, type Wait } from './waiting.js';
import { nextTimer, requestOf, setAside, stash, timerLineage, timerTime, type Work } from './work.js';

/** The engine's view of the world. */
export interface Surroundings {
  /** Processing time in epoch milliseconds. */
  now(): number;
  random(): number;
  /** Asks for a turn, because something has happened between turns. */
  wake(): void;
  /** Operators and handlers that were dropped, so that their messages wait for no other code. */
  readonly retired?: readonly string[];
  /** A key has begun to wait for other code. */
  onWait?(operator: string, wait: Wait): void;
}

/** Smaller writes are covered by the allowance for each touched cell. */
const LARGE_WRITE_BYTES = 1024;
const TOUCHED_CELL_BYTES = 100;

/** Runs each key's messages and timers one at a time and in order, while other keys go on. */
export class Executor {
  /** No attempt starts after this time, so that a turn ends. */
  deadline = -Infinity;
  /** An estimate of the state written since the last seal. */
  writtenBytes = 0;
  /** Cells that could run, but for the deadline or a receipt that is not loaded. */
  private ready: KeyCell[] = [];
  /** Cells that could run, but for their operator's concurrency. */
  private readonly crowded = new Map<OperatorRuntime, TimeHeap<KeyCell>>();
  private readonly retries = new TimeHeap<KeyCell>();
  private readonly pending = new Map<Attempt, Work>();

  constructor(
    private readonly scope: AttemptScope,
    private readonly cache: CellCache,
    private readonly world: Surroundings,
  ) {}

  get pendingCount(): number {
    return this.pending.size;
  }

  get hasReady(): boolean {
    if (this.ready.length > 0) return true;
    for (const [runtime, cells] of this.crowded) if (cells.size > 0 && runtime.hasRoom) return true;
    return false;
  }

  /** When a retry or a timeout next falls due. */
  nextDue(): number | undefined {
    let next = this.retries.firstTime;
    for (const [attempt, { cell }] of this.pending) next = Math.min(next ?? Infinity, timeoutAt(attempt, cell));
    return next;
  }

  touch(cell: KeyCell): void {
    if (cell.touched) return;
    cell.host.group.touch(cell);
    this.writtenBytes += TOUCHED_CELL_BYTES + cell.headBytes;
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
    this.touch(cell);
    if (message.request?.notBefore !== undefined) {
      this.delay(cell, arrival, message.request.notBefore);
    } else if (
      cell.stalled ||
      !cell.host.runtime.hasRoom ||
      (cell.hasTimers && cell.timers.due(watermark, arrivedAt))
    ) {
      cell.stash.push(arrival);
      this.advance(cell);
    } else {
      const receipt = this.receiptOf(cell, message);
      this.start({ cell, arrival, timer: undefined, receipt, stashed: false }, arrivedAt);
    }
  }

  /** Runs what is due for a cell, until it is done or has to wait. */
  advance(cell: KeyCell): void {
    this.touch(cell);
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
      else this.start({ cell, arrival, timer, receipt, stashed: true }, now);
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
    for (const [attempt, work] of this.pending) {
      if (timeoutAt(attempt, work.cell) > now) continue;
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
    while ((this.retries.firstTime ?? Infinity) <= now) this.advance(this.retries.pop()!);
  }

  hasPending(group: number): boolean {
    for (const { cell } of this.pending.values()) if (cell.host.group.index === group) return true;
    return false;
  }

  /** Gives up the pending attempts of groups that have left. Their messages are stashed, so the next owner runs them. */
  abandon(groups: ReadonlySet<number>): void {
    for (const [attempt, { cell }] of this.pending) {
      if (!groups.has(cell.host.group.index)) continue;
      this.pending.delete(attempt);
      cell.host.runtime.pending--;
      attempt.abort(new Error('The key has moved to another worker, or this worker is stopping.'));
    }
  }

  private delay(cell: KeyCell, arrival: Arrival, until: number): void {
    const { message, arrivedAt } = arrival;
    const bytes = Buffer.from(encodeMessage({ ...message, enteredAt: until }));
    try {
      cell.checkRoom(bytes.length, this.scope.program.maxKeyStateBytes);
    } catch (error) {
      this.giveUp({ cell, arrival, timer: undefined, receipt: undefined, stashed: false }, error, 1, arrivedAt);
      return;
    }
    cell.timers.delay(bytes, until, message.sequence);
  }

  private start(work: Work, now: number): void {
    const { tally } = work.cell.host.runtime;
    if (--tally.sampler.until > 0) {
      this.attempt(work, now);
      return;
    }
    const enteredAt = work.timer || work.cell.retry ? undefined : work.arrival!.message.enteredAt;
    const since = performance.now();
    this.attempt(work, now);
    tally.timed(performance.now() - since, enteredAt === undefined ? undefined : now - enteredAt);
  }

  private attempt(work: Work, now: number): void {
    const { cell, arrival, timer, receipt } = work;
    const { operator, tally, hasRawState } = cell.host.runtime;
    receipt?.expire(now);
    const earlier = receipt?.box(receipt.layout.declared[0]!.slot)?.value as Outcome | undefined;
    if (earlier) {
      this.finish({ ...work, receipt: undefined }, now, earlier, 0);
      return;
    }
    cell.expire(now);
    const tries = (cell.retry?.[0] ?? 0) + 1;
    const watermark = arrival?.watermark ?? cell.host.watermark;
    const attempt = timer
      ? new Attempt(this.scope, cell, timerLineage(cell, timer), now, timerTime(timer), watermark, tries)
      : new Attempt(this.scope, cell, arrival!.message, now, arrival!.message.time, watermark, tries);
    let result: unknown;
    try {
      if (cell.hasOtherVersions) this.migrate(cell);
      if (timer) {
        tally.timers++;
        if (!operator.onTimer)
          throw new Unhandled(`A timer came due, but '${operator.id}' has no onTimer.`, 'unknown-handler', ON_TIMER);
        const [time, eventTime] = timer.value;
        const kind = eventTime ? 'event-time' : 'processing-time';
        result = operator.onTimer(attempt, { name: timer.key as string, time, kind });
      } else {
        tally.messages++;
        const { maxKeyStateBytes } = this.scope.program;
        if (hasRawState && cell.bytes > maxKeyStateBytes) cell.checkRoom(0, maxKeyStateBytes);
        result = operator.onMessage(attempt, arrival!.message.route.input, arrival!.message.value);
      }
    } catch (error) {
      this.fail(attempt, work, error, now);
      return;
    }
    if (isThenable(result)) this.suspend(attempt, work, result);
    else this.succeed(attempt, work, result, now);
  }

  /** The result stands whatever becomes of the attempt, so no value is migrated twice. */
  private migrate(cell: KeyCell): void {
    const { bytes } = cell;
    migrate(cell, this.scope.copier);
    this.writtenBytes += bytes;
  }

  private suspend(attempt: Attempt, work: Work, result: PromiseLike<unknown>): void {
    stash(work);
    work.cell.running = true;
    work.cell.host.runtime.pending++;
    if (work.receipt) work.receipt.pins++;
    this.pending.set(attempt, work);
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
    if (succeeded) this.succeed(attempt, work, result, now);
    else this.fail(attempt, work, result, now);
    // Keys that have waited for room go first, or a few busy keys would keep it for ever.
    this.fillRoom(cell.host.runtime);
    this.advance(cell);
    this.world.wake();
  }

  private succeed(attempt: Attempt, work: Work, result: unknown, now: number): void {
    const { copier } = this.scope;
    let outcome: Outcome | undefined;
    try {
      const bytes = attempt.prepare();
      if (bytes > LARGE_WRITE_BYTES) this.writtenBytes += bytes;
      if (work.receipt || requestOf(work)?.replyTo) outcome = { value: copier.copy(result, 'The reply') };
    } catch (error) {
      this.fail(attempt, work, error, now);
      return;
    }
    this.finish(work, now, outcome, copier.bytes);
    attempt.apply(now);
  }

  private fail(attempt: Attempt, work: Work, error: unknown, now: number): void {
    const { cell, arrival, timer } = work;
    const { operator, tally } = cell.host.runtime;
    attempt.discard();
    const wait = awaitOtherCode(work, error, this.scope.program.upgradeWaitMs, this.world.retired ?? [], now);
    if (wait) {
      if (wait.until < Infinity) this.retries.push(wait.until, cell);
      this.world.onWait?.(operator.id, wait);
      return;
    }
    if (!isTerminal(error) && attempt.attempt < operator.policy.attempts) {
      const at = now + operator.policy.delayMs(attempt.attempt, this.world.random());
      stash(work);
      if (cell.hasStash) cell.stash.store();
      cell.retry = timer ? [attempt.attempt, at, timer.key as string] : [attempt.attempt, at];
      this.retries.push(at, cell);
      tally.retries++;
      return;
    }
    this.giveUp(work, error, attempt.attempt, now);
    this.finish(work, now, undefined, 0);
    if (!timer && operator.onGiveUp) {
      const message = arrival!.pristine();
      const standIn = new Attempt(this.scope, cell, message, now, message.time, attempt.watermark, 1);
      standIn.emit(operator.onGiveUp(message.value));
      standIn.apply(now);
    }
  }

  /** Tells the caller, or makes a dead letter, or both. */
  private giveUp(work: Work, error: unknown, attempts: number, now: number): void {
    setAside(work, error, attempts);
    // A failure that other code may not have is not remembered, so that the request can be repeated.
    const final = !(error instanceof Unhandled || error instanceof Unreadable);
    this.answer(
      final ? work : { ...work, receipt: undefined },
      now,
      { error: reportOf(error), terminal: isTerminal(error) },
      1024,
    );
  }

  /** The message or timer is done with, one way or the other. */
  private finish(work: Work, now: number, outcome: Outcome | undefined, outcomeBytes: number): void {
    const { cell, timer } = work;
    cell.retry = undefined;
    if (timer) cell.timers.fired(timer, now);
    else if (work.stashed) cell.stash.shift();
    if (outcome) this.answer(work, now, outcome, outcomeBytes);
  }

  private answer(work: Work, now: number, outcome: Outcome, outcomeBytes: number): void {
    const { cell, arrival, receipt } = work;
    const replyTo = requestOf(work)?.replyTo;
    if (replyTo) cell.host.group.flow.outbox.reply(replyTo, [arrival!.message.sequence, outcome], outcomeBytes);
    if (receipt) {
      receipt.setBox(receipt.layout.declared[0]!.slot, outcome, now);
      this.touch(receipt);
    }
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

function timeoutAt(attempt: Attempt, cell: KeyCell): number {
  return attempt.now + cell.host.runtime.operator.policy.timeoutMs;
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && value !== null && typeof (value as PromiseLike<unknown>).then === 'function';
}
