import { encode } from '../base/encoding/codec.js';
import { letterIdOf, type NewLetter, type StoredLetter } from '../dispatcher/dead-letter.js';
import { DEAD_LETTER_TABLE, LETTER_INDEX, scoreToText } from '../state/tables.js';
import type { Writes } from '../state/writes.js';
import type { GroupPosition } from './position.js';

/**
 * Letters with equal times sort by id. An id that a letter brings along, as a sink's does, says nothing about its
 * order, so such a letter gets a time at least this much after the previous letter's.
 */
const MIN_LETTER_GAP_MS = 1 / 1024;

/** Writes a dead letter and its index entry, and advances the letter count and time in the group's position. */
export function writeDeadLetter(
  writes: Writes,
  group: number,
  position: GroupPosition,
  letter: NewLetter,
  now: number,
): void {
  const id = letter.id ?? letterIdOf(group, ++position.deadLetters, now, letter);
  // Letters are ordered by this time, and the clock of the group's last owner may have been ahead.
  const at = Math.max(now, (position.lastLetterAt ?? -Infinity) + (letter.id === undefined ? 0 : MIN_LETTER_GAP_MS));
  position.lastLetterAt = at;
  writes.set(DEAD_LETTER_TABLE, id, encode({ ...letter, id, at } satisfies StoredLetter));
  writes.set(LETTER_INDEX, id, scoreToText(at));
}

export function deleteDeadLetter(writes: Writes, id: string): void {
  writes.delete(DEAD_LETTER_TABLE, id);
  writes.delete(LETTER_INDEX, id);
}
