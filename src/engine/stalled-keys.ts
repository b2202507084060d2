import type { CodeWait } from '../actors/missing-code.js';
import { FULL_INDEX, Hold, STALLED_INDEX } from '../state/tables.js';
import type { Writes } from '../state/writes.js';
import { type HeldBudget, type Holding, NOT_HELD } from './held-keys.js';
import type { KeyCell } from './key-cell.js';

/** What a stalled key adds to the backlog on top of its messages, for the memory that its cell pins. */
const STALLED_CELL_BYTES = 1024;
/** The most handlers and state versions that a group's position lists as awaited. */
const MAX_AWAITS = 64;

/**
 * Accounts for one key group's stalled keys: their share of the backlog, their index, and the code that they wait for.
 */
export class StalledKeys {
  /**
   * The sum of the cells' `backlogBytes`, less the bytes of their holdings. Each owner recounts it, so a restore or a
   * drop need not fix the stored sum.
   */
  bytes = 0;
  /** For each handler or state version that this worker's code lacks, how many keys wait for it. */
  readonly needs = new Map<string, number>();
  readonly held = new Map<KeyCell, Holding>();

  constructor(readonly budget: HeldBudget) {}

  /** The value for `GroupPosition.awaits`. */
  get awaits(): string[] | undefined {
    return this.needs.size > 0 ? [...this.needs.keys()].slice(0, MAX_AWAITS) : undefined;
  }

  /** Counts a cell that an earlier owner left in the stalled index. */
  adopt(cell: KeyCell, hold: Hold): void {
    cell.backlogBytes = Math.max(backlogOf(cell), STALLED_CELL_BYTES);
    cell.host.stalled.add(cell);
    const holding = this.budget.adopt(cell, hold);
    if (holding !== NOT_HELD) this.held.set(cell, holding);
    this.bytes += cell.backlogBytes - holding.bytes;
  }

  /** Recounts a cell that has just been written, and updates the indexes. Returns whether the backlog has changed. */
  update(cell: KeyCell, writes: Writes): boolean {
    const backlogBytes = backlogOf(cell);
    const bytesBefore = cell.backlogBytes;
    if (backlogBytes === 0 && bytesBefore === 0) return false;
    cell.backlogBytes = backlogBytes;
    const before = this.held.get(cell) ?? NOT_HELD;
    const after = this.budget.update(cell, before);
    if (after === NOT_HELD) this.held.delete(cell);
    else this.held.set(cell, after);

    if (backlogBytes === 0) {
      writes.delete(STALLED_INDEX, cell.field);
      cell.host.stalled.delete(cell);
    } else if (bytesBefore === 0 || after.hold !== before.hold) {
      writes.set(STALLED_INDEX, cell.field, String(after.hold));
      cell.host.stalled.add(cell);
    }
    if (after.hold > Hold.held && after.hold !== before.hold) writes.set(FULL_INDEX, cell.field, String(after.hold));
    else if (after.hold <= Hold.held && before.hold > Hold.held) writes.delete(FULL_INDEX, cell.field);
    const change = backlogBytes - after.bytes - (bytesBefore - before.bytes);
    this.bytes += change;
    return change !== 0 || backlogBytes !== bytesBefore;
  }

  /** Gives the group's share of the budget back, when the worker gives the group up. */
  release(): void {
    for (const { bytes } of this.held.values()) this.budget.bytes -= bytes;
    this.held.clear();
  }

  setWait(cell: KeyCell, wait: CodeWait | undefined): void {
    const { needs } = this;
    const ended = cell.wait?.need;
    if (ended !== undefined && needs.get(ended) === 1) needs.delete(ended);
    else if (ended !== undefined) needs.set(ended, needs.get(ended)! - 1);
    if (wait?.need !== undefined) needs.set(wait.need, (needs.get(wait.need) ?? 0) + 1);
    cell.wait = wait;
  }
}

function backlogOf(cell: KeyCell): number {
  return backlogFor(cell, cell.stalled, cell.hasStash ? cell.stash.bytes : 0);
}

/** What a cell should add to the backlog, in bytes. For an operator that `buffers`, a large state counts as well. */
export function backlogFor(cell: KeyCell, isStalled: boolean, stashBytes: number): number {
  if (cell.host.runtime.operator.buffers && cell.bytes > STALLED_CELL_BYTES) return STALLED_CELL_BYTES + cell.bytes;
  return isStalled ? STALLED_CELL_BYTES + stashBytes : 0;
}

/**
 * For the state size metric: the bytes that a cell last stored, field name included, less those that count as backlog.
 */
export function storedBytesOf(cell: KeyCell): number {
  if (cell.headBytes === 0) return 0;
  return (
    cell.layout.fieldPrefix.length +
    cell.key.length +
    cell.storedBytes -
    Math.max(0, cell.backlogBytes - STALLED_CELL_BYTES)
  );
}
