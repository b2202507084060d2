import { decode } from '../../base/encoding/codec.js';
import type { StoredLetter } from '../../dispatcher/dead-letter.js';
import { keyGroupOf } from '../../dispatcher/key-group.js';
import { groupTask } from '../../dispatcher/tasks.js';
import { DEAD_LETTER_TABLE, LETTER_INDEX, STALLED_INDEX, scoreToText } from '../../state/tables.js';
import { forEachWrite } from '../../state/writes.js';
import { isBroadcastOperator } from '../../streams/steps/broadcast.js';
import type { ObjectPart } from '../archive.js';
import { Chunker } from '../chunker.js';
import { cellOf, groupOfCell } from './field-owner.js';
import { groupOf } from './image.js';

/** Moves each write to its key's group under a new number of key groups. The writes to one field keep their order. */
export class TableRegrouping {
  private readonly stalledFields = new Set<string>();
  /** The new group of each dead letter that has a key, by id. A deletion or a retry request carries only the id. */
  private readonly letterGroups = new Map<string, number>();

  /** `donor` is the old group whose broadcast state all new ones get. */
  constructor(
    private readonly keyGroups: number,
    private readonly donor: number,
  ) {}

  /** Regroups the writes in `parts`. It yields lazily, since broadcast state is copied to every group. */
  *of(parts: ObjectPart[]): Generator<ObjectPart> {
    const writeSets = new Map<number, WriteSet>();
    const shared = new WriteSet();
    const writeSetOf = (group: number): WriteSet =>
      writeSets.get(group) ?? writeSets.set(group, new WriteSet()).get(group)!;
    for (const [task, kind, packed] of parts) {
      if (kind !== 'writes') continue;
      const isDonor = groupOf(task) === this.donor;
      forEachWrite(packed, (table, field, value) => {
        // The dead letter index is rebuilt from the letters: an index entry may come before its letter's group is
        // known.
        if (table === LETTER_INDEX) return;
        if (table === DEAD_LETTER_TABLE) {
          const letter = value && decode<StoredLetter>(value);
          if (letter?.key !== undefined) this.letterGroups.set(field, keyGroupOf(letter.key, this.keyGroups));
          const writeSet = writeSetOf(this.groupOfLetter(field));
          writeSet.put(table, field, value);
          writeSet.put(LETTER_INDEX, field, letter && Buffer.from(scoreToText(letter.at)));
          return;
        }
        if (table === STALLED_INDEX) this.stalledFields[value ? 'add' : 'delete'](field);
        const group = this.groupOfField(field);
        if (group === undefined) {
          if (isDonor) shared.put(table, field, value);
          return;
        }
        writeSetOf(group).put(table, field, value);
      });
    }
    for (const [group, writeSet] of writeSets)
      for (const packed of writeSet.pack()) yield [groupTask(group), 'writes', packed];
    for (const packed of shared.pack()) {
      for (let group = 0; group < this.keyGroups; group++) yield [groupTask(group), 'writes', packed];
    }
  }

  /** The operators with a stalled key in each new group, once every part has been through `of`. */
  stalled(): Set<string>[] {
    const groups = Array.from({ length: this.keyGroups }, () => new Set<string>());
    for (const field of this.stalledFields) groups[this.groupOfField(field) ?? -1]?.add(cellOf(field).operator);
    return groups;
  }

  /** A dead letter goes to its key's group, like that key's later letters, so that retrying them keeps their order. */
  groupOfLetter(id: string): number {
    return this.letterGroups.get(id) ?? keyGroupOf(id, this.keyGroups);
  }

  /** The field's new group, or undefined for broadcast state, of which every group has a copy. */
  private groupOfField(field: string): number | undefined {
    const { operator, key } = cellOf(field);
    return isBroadcastOperator(operator) ? undefined : groupOfCell(operator, key, this.keyGroups);
  }
}

/** Collects writes, and keeps only the last one to each field. */
class WriteSet {
  private readonly tables = new Map<string, Map<string, Buffer | undefined>>();

  put(table: string, field: string, value: Buffer | undefined): void {
    if (!this.tables.has(table)) this.tables.set(table, new Map());
    this.tables.get(table)!.set(field, value);
  }

  pack(): Buffer[] {
    const chunker = new Chunker();
    for (const [table, fields] of this.tables) {
      for (const [field, value] of fields) {
        const writes = chunker.roomFor(field.length + (value?.length ?? 0));
        if (value) writes.set(table, field, value);
        else writes.delete(table, field);
      }
    }
    return chunker.pack();
  }
}
