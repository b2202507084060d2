import type { Part } from '../checkpoint/archive.js';
import { groupTask } from '../dispatcher/tasks.js';
import { DEAD_LETTER_TABLE, forEachWrite, LETTER_INDEX, STALLED_INDEX, Writes } from '../state/tables.js';
import { cellOf, groupOfCell, groupOfDeadLetter, isBroadcast } from './field-owner.js';
import { groupOf } from './image.js';

const BY_DEAD_LETTER = new Set([DEAD_LETTER_TABLE, LETTER_INDEX]);
/** Bounds on one packed piece, which a restore applies in one script. */
const MAX_PART_WRITES = 5000;
const MAX_PART_BYTES = 512 * 1024;

/** Sends each write to the group that its key has under a new count. A field's writes keep their order. */
export class TableRegrouping {
  private readonly stalledFields = new Set<string>();

  /** `donor` is the old group whose broadcast state all new ones get. */
  constructor(
    private readonly keyGroups: number,
    private readonly donor: number,
  ) {}

  /** Lazily, since broadcast state is multiplied by the number of groups. */
  *of(parts: Part[]): Generator<Part> {
    const pieces = new Map<number, Piece>();
    const shared = new Piece();
    for (const [task, kind, packed] of parts) {
      if (kind !== 'writes') continue;
      const isDonor = groupOf(task) === this.donor;
      forEachWrite(packed, (table, field, value) => {
        if (table === STALLED_INDEX) this.stalledFields[value ? 'add' : 'delete'](field);
        const group = this.groupOf(table, field);
        if (group === undefined) {
          if (isDonor) shared.put(table, field, value);
          return;
        }
        if (!pieces.has(group)) pieces.set(group, new Piece());
        pieces.get(group)!.put(table, field, value);
      });
    }
    for (const [group, piece] of pieces) for (const packed of piece.pack()) yield [groupTask(group), 'writes', packed];
    for (const packed of shared.pack()) {
      for (let group = 0; group < this.keyGroups; group++) yield [groupTask(group), 'writes', packed];
    }
  }

  /** The operators with a stalled key in each new group, once every part has been through `of`. */
  stalled(): Set<string>[] {
    const groups = Array.from({ length: this.keyGroups }, () => new Set<string>());
    for (const field of this.stalledFields)
      groups[this.groupOf(STALLED_INDEX, field) ?? -1]?.add(cellOf(field).operator);
    return groups;
  }

  /** Undefined for what every group has a copy of. */
  private groupOf(table: string, field: string): number | undefined {
    if (BY_DEAD_LETTER.has(table)) return groupOfDeadLetter(field, this.keyGroups);
    const { operator, key } = cellOf(field);
    return isBroadcast(operator) ? undefined : groupOfCell(operator, key, this.keyGroups);
  }
}

/** The last write of each field. */
class Piece {
  private readonly tables = new Map<string, Map<string, Buffer | undefined>>();

  put(table: string, field: string, value: Buffer | undefined): void {
    if (!this.tables.has(table)) this.tables.set(table, new Map());
    this.tables.get(table)!.set(field, value);
  }

  *pack(): Generator<Buffer> {
    let writes = new Writes();
    let bytes = 0;
    for (const [table, fields] of this.tables) {
      for (const [field, value] of fields) {
        if (value) writes.set(table, field, value);
        else writes.delete(table, field);
        bytes += field.length + (value?.length ?? 0);
        if (writes.count < MAX_PART_WRITES && bytes < MAX_PART_BYTES) continue;
        yield writes.pack();
        writes = new Writes();
        bytes = 0;
      }
    }
    if (writes.count > 0) yield writes.pack();
  }
}
