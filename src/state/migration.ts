import { messageOf, show } from '../base/describe.js';
import { Copier, clone } from '../base/encoding/storable.js';
import { TerminalError } from '../base/errors.js';
import type { Cell } from './cell.js';
import type { Declared } from './layout.js';
import { Rows } from './rows.js';
import { storedName } from './versions.js';

/** A key's state is in a version that this code cannot migrate to its own. The state is left unchanged. */
export class Unreadable extends TerminalError {
  /** `needs` is the stored name of the state, if it takes other code to read it. */
  constructor(
    message: string,
    readonly needs: string | undefined,
    cause?: unknown,
  ) {
    super(message, needs ? { code: 'state-version' } : { code: 'migration-failed', cause });
  }
}

/** Brings all of a cell's state to the declared versions, or throws `Unreadable` and changes nothing. */
export function migrate(cell: Cell, copier: Copier = new Copier()): void {
  if (cell.isAnnex) throw new Unreadable(cell.damage!.message, undefined, cell.damage);
  const moves = cell.layout.otherVersions
    .filter(({ slot }) => cell.holds(slot))
    .map(({ slot, version, of }) => {
      const held = cell.slots[slot]!;
      const olds = held instanceof Rows ? held.all() : [{ key: null, value: held.value, stamp: held.stamp }];
      return { slot, to: of.slot, olds, values: migrated(cell, of, version, olds, copier) };
    });
  for (const { slot, to, olds, values } of moves) {
    if (cell.slots[slot] instanceof Rows) {
      cell.rows(slot).clear();
      for (const [at, { key, stamp }] of olds.entries()) cell.rows(to).append(key, values[at], stamp);
    } else {
      cell.clearBox(slot);
      cell.setBox(to, values[0], olds[0]!.stamp);
    }
  }
  cell.hasOtherVersions = false;
}

function migrated(cell: Cell, of: Declared, from: number, olds: { value: unknown }[], copier: Copier): unknown[] {
  const { version, oldest, migrate } = of.field.versioning;
  const subject = `The state '${of.name}' of '${cell.layout.operator}', key ${show(cell.key)},`;
  if (from > version || from < oldest) {
    const lack = from > version ? `only knows version ${version}` : 'has no migration from it';
    throw new Unreadable(`${subject} is stored in version ${from}, but this code ${lack}.`, storedName(of.name, from));
  }
  try {
    return olds.map(({ value }) => copier.copy(migrate(clone(value), from), 'the new value'));
  } catch (error) {
    const reason = messageOf(error).replace(/\.$/, '');
    const message = `${subject} could not be migrated from version ${from} to ${version}, and is kept as it was: ${reason}.`;
    throw new Unreadable(message, undefined, error);
  }
}
