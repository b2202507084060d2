import { packForLua, unpackFromLua } from '../encoding/lua-pack.js';

/**
 * A key group stores everything in named tables of field and value. Names that start with `by-` are indexes, whose
 * values are numbers to sort by.
 */
export const STATE_TABLE = 'state';
export const DEAD_LETTER_TABLE = 'dead-letters';
/** The ids of dead letters by when they were given up. */
export const LETTER_INDEX = 'by-failure-time';
/** Cells by the processing time at which a timer or an expiry next needs them. */
export const CLOCK_INDEX = 'by-clock';
/** Cells with unfinished work, which a new owner must take up. */
export const STALLED_INDEX = 'by-stall';
/** An operator's cells by their earliest event-time timer. */
export const eventIndexOf = (operator: string): string => `by-event-time:${operator}`;

export function scoreToText(score: number): string {
  return Number.isFinite(score) ? String(score) : score > 0 ? '+inf' : '-inf';
}

export function scoreFromText(text: string): number {
  return Number(text.replace('inf', 'Infinity'));
}

type TableWrites<Text> = [table: Text, fieldsAndValues: (Text | Uint8Array)[], deletedFields: Text[]];

/**
 * Changes to one group's tables, each field at most once. The packed form is shared by commits, scans, checkpoints
 * and restores.
 */
export class Writes {
  private readonly tables: TableWrites<string>[] = [];
  count = 0;

  set(table: string, field: string, value: Uint8Array | string): void {
    this.of(table)[1].push(field, value);
  }

  delete(table: string, field: string): void {
    this.of(table)[2].push(field);
  }

  pack(): Buffer {
    return packForLua(this.tables);
  }

  private of(table: string): TableWrites<string> {
    this.count++;
    for (const entry of this.tables) if (entry[0] === table) return entry;
    const entry: TableWrites<string> = [table, [], []];
    this.tables.push(entry);
    return entry;
  }
}

/** Visits packed writes in order. A deletion has no value. */
export function forEachWrite(packed: Buffer, visit: (table: string, field: string, value?: Buffer) => void): void {
  for (const [name, pairs, deleted] of unpackFromLua<[Buffer, Buffer[], Buffer[]][]>(packed)) {
    const table = name.toString();
    for (let at = 0; at < pairs.length; at += 2) visit(table, pairs[at]!.toString(), pairs[at + 1]);
    for (const field of deleted) visit(table, field.toString());
  }
}
