import { messageOf, show } from '../../base/describe.js';
import { decodeSmall } from '../../base/encoding/codec.js';
import { decodeLetter } from '../../dispatcher/dead-letter.js';
import { decodeMessages } from '../../dispatcher/frame.js';
import { parseTask } from '../../dispatcher/tasks.js';
import { checkHead, checkPage } from '../../state/damage.js';
import { STASH_SLOT, StateLayout, TIMERS_SLOT } from '../../state/layout.js';
import { cellField, DEAD_LETTER_TABLE, STATE_TABLE } from '../../state/tables.js';
import { forEachWrite } from '../../state/writes.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import type { StoredTimer } from '../../timers/timer-set.js';
import { cellOf } from './field-owner.js';
import { groupOf, type Image } from './image.js';

/** Something in a snapshot that cannot be decoded, although its checksum is right. */
export type Undecodable = { error: string } & (
  | { type: 'state'; operator: string; key: string }
  | { type: 'dead-letter'; id: string }
  | { type: 'messages'; group: number }
  | { type: 'split'; source: string; split: string }
);

/** The names of the engine's own slots, which every operator has. */
const SLOT_NAMES = new StateLayout('', {}).names;

/** Checks every checksum of an image and decodes all that it holds, in one pass and without the job's code. */
export async function verifyImage(image: Image): Promise<Undecodable[]> {
  const found: Undecodable[] = [];
  for (const [name, stored] of image.positions) {
    const task = parseTask(name);
    if (task.kind !== 'split') continue;
    const error = failureOf(() => decodeSplitPosition(stored));
    if (error) found.push({ type: 'split', source: task.source, split: task.split, error });
  }
  const groups = new Map<string, GroupCheck>();
  for await (const parts of image.parts()) {
    for (const [task, kind, bytes] of parts) {
      if (kind === 'entry') {
        const error = failureOf(() => decodeMessages(bytes));
        if (error) found.push({ type: 'messages', group: groupOf(task), error });
        continue;
      }
      const group = groups.get(task) ?? new GroupCheck();
      groups.set(task, group);
      forEachWrite(bytes, (table, field, value) => group.write(table, field, value));
    }
  }
  return found.concat([...groups.values()].flatMap((group) => group.findings()));
}

/** A sentence such as "The state of 'cart' for the key 'ann' cannot be decoded: ...". */
export function describeUndecodable(found: Undecodable): string {
  return `${subjectOf(found)} cannot be decoded: ${found.error.replace(/\.$/, '')}.`;
}

function subjectOf(found: Undecodable): string {
  switch (found.type) {
    case 'state':
      return `The state of '${found.operator}' for the key ${show(found.key)}`;
    case 'dead-letter':
      return `The dead letter ${found.id}`;
    case 'messages':
      return `A frame of waiting messages in the key group ${found.group}`;
    case 'split':
      return `The position of the split ${show(found.split)} of '${found.source}'`;
  }
}

/** Follows one group's writes in order, so that a bad value that was later replaced or deleted does not count. */
class GroupCheck {
  /** Why each bad field of the state table, and each bad letter, cannot be decoded. */
  private readonly badFields = new Map<string, string>();
  private readonly badLetters = new Map<string, string>();
  /** The number of pages that each cell's head declares, and the pages that were found, both by the head's field. */
  private readonly pageCounts = new Map<string, number>();
  private readonly pages = new Map<string, Set<number>>();

  write(table: string, field: string, value: Buffer | undefined): void {
    if (table === DEAD_LETTER_TABLE) checkField(this.badLetters, field, value, decodeLetter);
    if (table !== STATE_TABLE) return;
    const { operator, key, page } = cellOf(field);
    if (page === undefined) {
      this.pageCounts.delete(field);
      checkField(this.badFields, field, value, (head) => this.readHead(field, head));
    } else if (page >= 0) {
      // Negative page numbers are skipped. They belong to an annex, which holds the messages of a damaged key.
      const head = cellField(operator, key);
      if (value) this.pages.set(head, (this.pages.get(head) ?? new Set<number>()).add(page));
      else this.pages.get(head)?.delete(page);
      checkField(this.badFields, field, value, readPage);
    }
  }

  /** One finding for each bad key, however many of its fields are bad, and one for each bad dead letter. */
  findings(): Undecodable[] {
    const byHead = new Map<string, Undecodable>();
    const blame = (field: string, error: string): void => {
      const { operator, key } = cellOf(field);
      byHead.set(cellField(operator, key), { type: 'state', operator, key, error });
    };
    for (const [field, count] of this.pageCounts) {
      let page = 0;
      while (this.pages.get(field)?.has(page)) page++;
      if (page < count) blame(field, `its page ${page} is missing`);
    }
    for (const [field, error] of this.badFields) blame(field, error);
    const letters = Array.from(this.badLetters, ([id, error]): Undecodable => ({ type: 'dead-letter', id, error }));
    return [...byHead.values(), ...letters];
  }

  private readHead(field: string, bytes: Buffer): void {
    const head = decodeSmall(bytes);
    checkHead(head, SLOT_NAMES);
    for (let at = 3; at < head.length; at += 3) readWaitingMessages(head[at], head[at + 2]);
    if (head[0] > 0) this.pageCounts.set(field, head[0]);
  }
}

function readPage(bytes: Buffer): void {
  const page = decodeSmall<unknown[]>(bytes);
  checkPage(page, SLOT_NAMES);
  readWaitingMessages(page[0], page[2]);
}

/** Decodes the frames of a cell's stashed and delayed messages. Rows are stored flat, as key, value and stamp. */
function readWaitingMessages(slot: unknown, rows: unknown): void {
  if (slot !== SLOT_NAMES[STASH_SLOT] && slot !== SLOT_NAMES[TIMERS_SLOT]) return;
  for (let at = 1; at < (rows as unknown[]).length; at += 3) {
    const value = (rows as unknown[])[at];
    const frame = slot === SLOT_NAMES[STASH_SLOT] ? (value as Buffer[])[2] : (value as StoredTimer)[4];
    if (frame) decodeMessages(frame);
  }
}

/** Records in `bad` why a field's new value cannot be decoded, or clears the entry if it can be or was deleted. */
function checkField(
  bad: Map<string, string>,
  field: string,
  value: Buffer | undefined,
  read: (value: Buffer) => void,
): void {
  const error = value && failureOf(() => read(value));
  if (error) bad.set(field, error);
  else bad.delete(field);
}

function failureOf(read: () => void): string | undefined {
  try {
    read();
    return undefined;
  } catch (error) {
    return messageOf(error).slice(0, 200).toWellFormed();
  }
}
