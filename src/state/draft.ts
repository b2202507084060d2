import { encode } from '../encoding/codec.js';
import { type Copier, clone, unchanged } from '../encoding/storable.js';
import type { Cell } from './cell.js';
import type { StateField } from './fields.js';
import type { Stamp } from './rows.js';

/** What values take when stored, give or take a few bytes each. */
export function sizeOf(values: unknown[]): number {
  return values.length === 0 ? 0 : encode(values).length;
}

/** The attempt that a draft belongs to. */
export interface DraftOwner {
  /** Throws once the attempt is over. */
  checkOpen(): void;
  /** Also throws if the state may only be read. */
  checkWritable(): void;
}

/**
 * One attempt's view of one piece of state. Reads hand out copies and writes stay here, so the cell is untouched until
 * the attempt has succeeded. A copy that was changed in place counts as written.
 */
export abstract class Draft {
  protected readonly owner: DraftOwner;
  protected readonly cell: Cell;
  protected readonly slot: number;
  protected readonly field: StateField;

  constructor(owner: DraftOwner, cell: Cell, slot: number, field: StateField) {
    this.owner = owner;
    this.cell = cell;
    this.slot = slot;
    this.field = field;
  }

  /** Checks and copies what was written, and returns its size. It may throw, and changes nothing in the cell. */
  abstract prepare(copier: Copier): number;

  /** After `prepare`: by how many encoded bytes `apply` would grow the cell. It is slow. */
  abstract growth(): number;

  /** Writes to the cell. It cannot fail. */
  abstract apply(now: number): void;

  /** The state as `client.state` shows it. */
  abstract snapshot(): unknown;

  protected handOut(stored: unknown): unknown {
    return this.field.raw ? stored : clone(stored);
  }

  protected changedInPlace(stored: unknown, working: unknown): boolean {
    return stored !== working && !unchanged(stored, working);
  }

  protected takeIn(working: unknown, copier: Copier): unknown {
    if (!this.field.raw) return copier.copy(working, 'The state', this.cell.layout.labels[this.slot]);
    copier.bytes = 0;
    return working;
  }

  protected stampAt(now: number): Stamp {
    return this.field.ttlMs === undefined ? null : now;
  }
}
