import { show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import { type Key, keyGroupOf, toKey } from '../dispatcher/key-group.js';
import { Cell } from '../state/cell.js';
import { StateLayout } from '../state/layout.js';
import { type FetchFields, loadLiveCell } from '../state/load.js';
import { migrate, type Unreadable } from '../state/migration.js';
import { snapshotOf } from '../state/view.js';
import type { Operator } from './operator.js';

/** What it takes to read an operator's state. */
export interface StateOwner extends Pick<Operator, 'id' | 'state'> {
  /**
   * Set if the declarations come from the job's stored definition, which has neither aggregators nor migrations.
   * `unknownInitials` has the state whose initial value it lacks too, each with the reason.
   */
  readonly withoutCode?: { readonly unknownInitials: ReadonlyMap<string, string> };
}

/** Reads one key's committed state as plain data. Values of older versions are migrated, but not written back. */
export async function readState(
  operator: StateOwner,
  key: Key,
  from: { keyGroups: number; fetchFields: FetchFields; now: number },
): Promise<Record<string, unknown>> {
  const cell = new Cell(new StateLayout(operator.id, operator.state), toKey(key));
  await loadLiveCell(keyGroupOf(cell.key, from.keyGroups), cell, from.fetchFields, from.now);
  cell.expire(from.now);
  return plainStateOf(operator, cell);
}

/** The state of a loaded cell as plain data. What has expired must have been dropped from the cell. */
export function plainStateOf(owner: StateOwner, cell: Cell): Record<string, unknown> {
  if (owner.withoutCode) checkReadable(cell, owner.withoutCode.unknownInitials);
  try {
    if (cell.hasOtherVersions) migrate(cell);
  } catch (error) {
    // The caller may be a handler. If `Unreadable` escaped from it, the engine would conclude that the handler's own
    // state is unreadable, and stall its key.
    const { message, code, cause } = error as Unreadable;
    throw new TerminalError(message, { code, cause });
  }
  const state = snapshotOf(cell);
  if (!owner.withoutCode) return state;
  for (const { name, field } of cell.layout.declared) {
    if (field.kind !== 'aggregating') continue;
    // It is not enumerable, so the rest of the state can still be compared, copied and printed.
    Object.defineProperty(state, name, {
      enumerable: false,
      get(): never {
        throw needsCode(cell, name, 'is the result of an aggregator');
      },
    });
  }
  return state;
}

/** Throws if what the cell holds, or lacks, would be shown wrongly without the operator's code. */
function checkReadable(cell: Cell, unknownInitials: ReadonlyMap<string, string>): void {
  for (const { slot, version, of } of cell.layout.otherVersions) {
    const wanted = of.field.versioning.version;
    if (!cell.holds(slot) || version > wanted || of.field.kind === 'aggregating') continue;
    throw needsCode(cell, of.name, `is stored in version ${version}, and has yet to be migrated to version ${wanted}`);
  }
  if (unknownInitials.size === 0) return;
  for (const { name, slot } of cell.layout.declared) {
    const reason = unknownInitials.get(name);
    if (reason && !cell.holds(slot)) throw needsCode(cell, name, `has its initial value, and ${reason}`);
  }
}

function needsCode({ layout, key }: Cell, name: string, reason: string): TerminalError {
  return new TerminalError(
    `The state '${name}' of '${layout.operator}', key ${show(key)}, ${reason}, so only the job's code can read it: pass the actor itself, or see what is stored with client.inspect() or keyloom state.`,
    { code: 'needs-code' },
  );
}
