import { hashOf } from '../base/encoding/hash.js';
import { WriteCursor } from '../state/writes.js';
import { Chunker } from './chunker.js';

// What is noted of each write. The field and its value are one stretch of bytes.
const CHUNK = 0;
const TABLE = 1;
const START = 2;
const FIELD_END = 3;
const END = 4;
const NOTE_WORDS = 5;

/** Keeps only the last write of each field. It works on the packed bytes, and makes no object for a write. */
export function compacted(chunks: readonly Buffer[]): Buffer[] {
  const tables: string[] = [];
  const notes = notesOf(chunks, tables);
  const count = notes.length / NOTE_WORDS;
  // Open addressing: a field's hash, then one more than the place of its note, or 0.
  const seen = new Int32Array(2 * 2 ** Math.ceil(Math.log2(2 * count + 1)));
  const mask = seen.length - 2;
  const isSame = (first: number, second: number): boolean => {
    const length = notes[first + FIELD_END]! - notes[first + START]!;
    if (notes[first + TABLE] !== notes[second + TABLE]) return false;
    const [a, b] = [chunks[notes[first + CHUNK]!]!, chunks[notes[second + CHUNK]!]!];
    // A packed field starts with its length, so fields of different lengths differ before the shorter ends.
    for (let at = 0; at < length; at++)
      if (a[notes[first + START]! + at] !== b[notes[second + START]! + at]) return false;
    return true;
  };

  const kept = new Chunker();
  for (let note = notes.length - NOTE_WORDS; note >= 0; note -= NOTE_WORDS) {
    const chunk = chunks[notes[note + CHUNK]!]!;
    const [start, fieldEnd, end] = [notes[note + START]!, notes[note + FIELD_END]!, notes[note + END]!];
    const hash = hashOf(chunk, start, fieldEnd);
    let slot = (hash << 1) & mask;
    while (seen[slot + 1] !== 0 && !(seen[slot] === hash && isSame(note, seen[slot + 1]! - 1)))
      slot = (slot + 2) & mask;
    if (seen[slot + 1] !== 0) continue;
    seen[slot] = hash;
    seen[slot + 1] = note + 1;
    kept.roomFor(end - start).repeat(tables[notes[note + TABLE]!]!, chunk, start, end, end === fieldEnd);
  }
  return kept.pack();
}

function notesOf(chunks: readonly Buffer[], tables: string[]): Int32Array {
  let notes = new Int32Array(1024 * NOTE_WORDS);
  let end = 0;
  for (const [number, chunk] of chunks.entries()) {
    let table = 0;
    for (const cursor = new WriteCursor(chunk); cursor.next(); end += NOTE_WORDS) {
      if (tables[table] !== cursor.table) table = tables.indexOf(cursor.table);
      if (table < 0) table = tables.push(cursor.table) - 1;
      if (end === notes.length) {
        const full = notes;
        notes = new Int32Array(4 * end);
        notes.set(full);
      }
      notes[end + CHUNK] = number;
      notes[end + TABLE] = table;
      notes[end + START] = cursor.start;
      notes[end + FIELD_END] = cursor.fieldEnd;
      notes[end + END] = cursor.end;
    }
  }
  return notes.subarray(0, end);
}
