import { TerminalError } from '../base/errors.js';
import { type Key, keyGroupOf, toKey } from '../dispatcher/key-group.js';
import { Cell } from '../state/cell.js';
import { StateLayout } from '../state/layout.js';
import { type FetchFields, loadLiveCell } from '../state/load.js';
import { migrate, type Unreadable } from '../state/migration.js';
import { snapshotOf } from '../state/view.js';
import type { Operator } from './operator.js';

/** What it takes to read an operator's state. */
export type StateOwner = Pick<Operator, 'id' | 'state'>;

/** Reads one key's committed state as plain data. Values of older versions are migrated, but not written back. */
export async function readState(
  operator: StateOwner,
  key: Key,
  from: { keyGroups: number; fetchFields: FetchFields; now: number },
): Promise<Record<string, unknown>> {
  const cell = new Cell(new StateLayout(operator.id, operator.state), toKey(key));
  await loadLiveCell(keyGroupOf(cell.key, from.keyGroups), cell, from.fetchFields, from.now);
  cell.expire(from.now);
  try {
    migrate(cell);
  } catch (error) {
    // The caller may be a handler. If `Unreadable` escaped from it, the engine would conclude that the handler's own
    // state is unreadable, and stall its key.
    const { message, code, cause } = error as Unreadable;
    throw new TerminalError(message, { code, cause });
  }
  return snapshotOf(cell);
}
