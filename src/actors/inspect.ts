import { type Key, keyGroupOf, toKey } from '../dispatcher/key-group.js';
import { Cell } from '../state/cell.js';
import { Layout } from '../state/layout.js';
import { type FetchFields, loadLiveCell } from '../state/load.js';
import { snapshotOf } from '../state/view.js';
import type { Operator } from './operator.js';

/** One key's committed state, as plain data. */
export async function readState(
  operator: Operator,
  key: Key,
  from: { keyGroups: number; fetchFields: FetchFields; now: number },
): Promise<Record<string, unknown>> {
  const cell = new Cell(new Layout(operator.id, operator.state), toKey(key));
  await loadLiveCell(keyGroupOf(cell.key, from.keyGroups), cell, from.fetchFields, from.now);
  cell.expire(from.now);
  return snapshotOf(cell);
}
