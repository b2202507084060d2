import type { CodeWait } from '../actors/missing-code.js';
import { encode } from '../base/encoding/codec.js';
import { letterIdOf, type NewLetter, type StoredLetter } from '../dispatcher/dead-letter.js';
import type { Flow } from '../dispatcher/flow.js';
import { CLOCK_INDEX, DEAD_LETTER_TABLE, LETTER_INDEX, STALLED_INDEX, scoreToText } from '../state/tables.js';
import { Writes } from '../state/writes.js';
import { DueIndex } from '../timers/due-index.js';
import type { CellCache } from './cache/cell-cache.js';
import { GroupOperator } from './group-operator.js';
import type { CellGroup, KeyCell } from './key-cell.js';
import { Mailbox } from './mailbox.js';
import { decodeGroupPosition, encodeGroupPosition, type GroupPosition } from './position.js';
import { absentRuntime, type OperatorRuntime } from './runtime.js';

/** A stalled key counts this much on top of its messages, for the memory that it pins. */
const STALLED_CELL_BYTES = 1024;
/** Expired state is never returned; it is deleted on this grid, so that a steady trickle causes few writes. */
const EXPIRY_STEP_MS = 1000;
/** How often a cell comes due while it holds state whose TTL this code does not know, so that code that does finds it. */
const FOREIGN_EXPIRY_STEP_MS = 60_000;
/** How many different things a group says that its keys wait for. */
const MAX_AWAITS = 64;

/** The id of a sink's letter tells nothing of its order, so it is given a time at least this much after the last. */
const LETTER_STEP_MS = 1 / 1024;

/** More guests than this no longer fit the processor's cache, and each collection has to move them all. */
const DEFER_AT_CELLS = 1024;

/** One key group's part of a commit. */
export interface GroupEffects {
  group: number;
  cursor: number;
  position: Buffer;
  writes: Buffer | undefined;
  backlogChange: number;
}

/** A key group in its owner's memory. */
export class KeyGroup implements CellGroup {
  readonly mailbox: Mailbox;
  readonly operators = new Map<string, GroupOperator>();
  readonly clockIndex = new DueIndex(CLOCK_INDEX);
  readonly position: GroupPosition;
  /** Nothing runs until the stalled keys and the broadcast state are loaded. */
  recovered = false;
  /** It starts nothing new, because it is about to move to another worker. */
  leaving = false;
  /** Something has changed that the next commit must hold. */
  moved = false;
  /** Something may have stopped holding an output watermark back. */
  checkWatermarks = false;
  /** The cells that have come into the heap since it last wrote. */
  readonly transientCells: KeyCell[] = [];
  /** The cells to be looked at when it next writes. */
  readonly touched: KeyCell[] = [];
  private deferAtCells = DEFER_AT_CELLS;
  private writes = new Writes();
  /** Counted afresh by each owner, so that a restore or a drop need not keep the stored figure right. */
  private stalledBytes = 0;
  /** How many keys wait for each thing that this code lacks. */
  private readonly needs = new Map<string, number>();

  constructor(
    readonly index: number,
    /** The way out of the group's shard: what it sends must be committed together with its state. */
    readonly flow: Flow,
    runtimes: Iterable<OperatorRuntime>,
    cursor: number,
    position: Buffer | undefined,
  ) {
    this.position = decodeGroupPosition(position);
    this.mailbox = new Mailbox(cursor, this.position.offset);
    for (const runtime of runtimes) this.operators.set(runtime.operator.id, new GroupOperator(this, runtime));
    for (const [operator, input, output] of this.position.watermarks) {
      const host = this.operators.get(operator);
      if (host) Object.assign(host, { watermark: input, outputWatermark: output });
    }
    this.moved = this.position.stalledBytes !== 0 || this.position.awaits !== undefined;
  }

  hostOf(operator: string): GroupOperator {
    if (!this.operators.has(operator)) this.operators.set(operator, new GroupOperator(this, absentRuntime(operator)));
    return this.operators.get(operator)!;
  }

  setWait(cell: KeyCell, wait: CodeWait | undefined): void {
    const { needs } = this;
    const ended = cell.wait?.need;
    if (ended !== undefined && needs.get(ended) === 1) needs.delete(ended);
    else if (ended !== undefined) needs.set(ended, needs.get(ended)! - 1);
    if (wait?.need !== undefined) needs.set(wait.need, (needs.get(wait.need) ?? 0) + 1);
    cell.wait = wait;
    this.moved = true;
  }

  /** Each index, with the time up to which its entries are due. */
  dueIndexes(now: number): [DueIndex, number][] {
    const indexes: [DueIndex, number][] = [[this.clockIndex, now]];
    for (const { eventIndex, watermark } of this.operators.values())
      if (eventIndex) indexes.push([eventIndex, watermark]);
    return indexes;
  }

  hasWork(now: number): boolean {
    return !this.leaving && (!this.recovered || this.mailbox.entries.length > 0 || this.isDue(now));
  }

  isDue(now: number): boolean {
    if (this.clockIndex.isDue(now)) return true;
    for (const { eventIndex, watermark } of this.operators.values()) if (eventIndex?.isDue(watermark)) return true;
    return false;
  }

  touch(cell: KeyCell): void {
    cell.touched = true;
    this.touched.push(cell);
  }

  /** Takes up a cell that an earlier owner left stalled. */
  adopt(cell: KeyCell): void {
    cell.backlogBytes = Math.max(backlogOf(cell), STALLED_CELL_BYTES);
    cell.host.stalled.add(cell);
    this.stalledBytes += cell.backlogBytes;
    this.moved = true;
  }

  keepDeadLetter(letter: NewLetter, now: number): void {
    const { position } = this;
    const id = letter.id ?? letterIdOf(this.index, ++position.deadLetters, now, letter);
    // Letters are ordered by this time, and the clock of the group's last owner may have been ahead.
    const at = Math.max(now, (position.lastLetterAt ?? -Infinity) + (letter.id === undefined ? 0 : LETTER_STEP_MS));
    position.lastLetterAt = at;
    this.writes.set(DEAD_LETTER_TABLE, id, encode({ ...letter, id, at } satisfies StoredLetter));
    this.writes.set(LETTER_INDEX, id, scoreToText(at));
  }

  removeDeadLetter(id: string): void {
    this.writes.delete(DEAD_LETTER_TABLE, id);
    this.writes.delete(LETTER_INDEX, id);
  }

  /** Writes each changed cell. None of them may change again before the seal, since a field is written once. */
  write(now: number, cache: CellCache): void {
    if (!this.recovered) return;
    if (this.touched.length > 0) this.checkWatermarks = true;
    for (const cell of this.touched) {
      cell.touched = false;
      const bytesBefore = stateBytesOf(cell);
      if (cell.hasStash) cell.stash.store();
      this.listDue(cell, now);
      if (cell.dirty) cache.written(cell, cell.write(this.writes)?.bytes);
      this.listStalled(cell);
      cell.host.runtime.metrics.grownBytes += stateBytesOf(cell) - bytesBefore;
    }
    // Not a new array: the old one, though dead, would keep its cells alive until the next full collection.
    this.touched.length = 0;
    for (const { heads, runtime } of this.operators.values())
      heads.flushDeferred(this.writes, runtime.layout.fieldPrefix);
    if (this.transientCells.length > 0) cache.keepOrDropTransient(this);
    this.deferAtCells = DEFER_AT_CELLS;
  }

  /**
   * Once there are many guests, drops those of which only the head has to be written. It waits in the head cache, so
   * that it is written once however often its key comes back. Nothing outside the group may refer to a guest.
   */
  deferWrites(cache: CellCache): void {
    if (this.transientCells.length < this.deferAtCells) return;
    for (const host of this.operators.values()) host.transientByKey = undefined;
    keepOnly(this.transientCells, (cell) => {
      const bytesBefore = stateBytesOf(cell);
      if (cell.touched && cell.needsNoIndex && cache.deferWrite(cell)) {
        cell.touched = false;
        cell.host.runtime.metrics.grownBytes += stateBytesOf(cell) - bytesBefore;
        return false;
      }
      cell.host.addTransient(cell);
      return true;
    });
    keepOnly(this.touched, (cell) => cell.touched);
    this.deferAtCells = DEFER_AT_CELLS + 4 * this.transientCells.length;
  }

  /** Ends the turn. */
  seal(now: number, cache: CellCache): GroupEffects | undefined {
    this.write(now, cache);
    if (!this.recovered || (!this.moved && !this.checkWatermarks)) return undefined;
    this.checkWatermarks = false;
    const { writes, position, mailbox } = this;
    const stalledBefore = position.stalledBytes;
    const fed = [...this.operators.values()].filter((host) => host.eventIndex);
    for (const host of fed) if (host.advanceOutput()) this.moved = true;
    if (!this.moved && writes.count === 0) return undefined;

    position.offset = mailbox.offset;
    position.stalledBytes = this.stalledBytes;
    position.awaits = this.needs.size > 0 ? [...this.needs.keys()].slice(0, MAX_AWAITS) : undefined;
    position.watermarks = fed.map((host) => [
      host.runtime.operator.id,
      host.watermark,
      host.outputWatermark,
      host.stalled.size > 0,
    ]);
    const effects: GroupEffects = {
      group: this.index,
      cursor: mailbox.cursor,
      position: encodeGroupPosition(position),
      writes: writes.count > 0 ? writes.pack() : undefined,
      backlogChange: position.stalledBytes - stalledBefore - mailbox.consumedBytes,
    };
    mailbox.consumedBytes = 0;
    this.writes = new Writes();
    this.moved = false;
    return effects;
  }

  private listStalled(cell: KeyCell): void {
    const backlogBytes = backlogOf(cell);
    if (backlogBytes === cell.backlogBytes) return;
    this.moved = true;
    if (backlogBytes === 0) {
      this.writes.delete(STALLED_INDEX, cell.field);
      cell.host.stalled.delete(cell);
    } else if (cell.backlogBytes === 0) {
      this.writes.set(STALLED_INDEX, cell.field, '0');
      cell.host.stalled.add(cell);
    }
    this.stalledBytes += backlogBytes - cell.backlogBytes;
    cell.backlogBytes = backlogBytes;
  }

  /** A stalled cell is in no due index: it looks at its timers itself whenever it moves on. */
  private listDue(cell: KeyCell, now: number): void {
    const free = !cell.stalled;
    let clockTime = free ? cell.earliestTimer(false) : undefined;
    const expiry = free ? cell.nextExpiry() : undefined;
    if (expiry !== undefined) {
      clockTime = Math.min(clockTime ?? Infinity, Math.ceil(expiry / EXPIRY_STEP_MS) * EXPIRY_STEP_MS);
    }
    if (free && cell.hasForeignTtl) {
      const listed = cell.clockIndexedAt ?? now;
      clockTime = Math.min(clockTime ?? Infinity, cell.clockEntryDue ? now + FOREIGN_EXPIRY_STEP_MS : listed);
    }
    cell.clockIndexedAt = this.list(this.clockIndex, cell, cell.clockIndexedAt, clockTime, cell.clockEntryDue);
    const { eventIndex, watermark } = cell.host;
    if (eventIndex) {
      const eventTime = free ? cell.earliestTimer(true) : undefined;
      // An entry that the watermark has passed would bring the cell back in the next turn, only to be moved.
      const cameDue = cell.eventEntryDue || (cell.eventIndexedAt! <= watermark && eventTime !== cell.eventIndexedAt);
      cell.eventIndexedAt = this.list(eventIndex, cell, cell.eventIndexedAt, eventTime, cameDue);
    }
    cell.clockEntryDue = false;
    cell.eventEntryDue = false;
  }

  /** An entry that is too early is left alone until it comes due, so a deadline that only moves later costs nothing. */
  private list(
    index: DueIndex,
    cell: KeyCell,
    listed: number | undefined,
    due: number | undefined,
    cameDue: boolean,
  ): number | undefined {
    if (due === undefined) {
      if (listed === undefined) return undefined;
      this.writes.delete(index.table, cell.field);
    } else {
      if (listed !== undefined && listed <= due && !cameDue) return listed;
      index.add(cell.field, due);
      if (listed === due) return listed;
      this.writes.set(index.table, cell.field, scoreToText(due));
    }
    cell.dirty = true;
    return due;
  }
}

function keepOnly(cells: KeyCell[], stays: (cell: KeyCell) => boolean): void {
  let count = 0;
  for (const cell of cells) if (stays(cell)) cells[count++] = cell;
  cells.length = count;
}

/** What a cell last stored, without the messages that wait in it. */
function stateBytesOf(cell: KeyCell): number {
  if (cell.headBytes === 0) return 0;
  return (
    cell.layout.fieldPrefix.length + cell.key.length + cell.bytes - Math.max(0, cell.backlogBytes - STALLED_CELL_BYTES)
  );
}

function backlogOf(cell: KeyCell): number {
  if (cell.host.runtime.operator.buffers && cell.bytes > STALLED_CELL_BYTES) return STALLED_CELL_BYTES + cell.bytes;
  return cell.stalled ? STALLED_CELL_BYTES + (cell.hasStash ? cell.stash.bytes : 0) : 0;
}
