import { hashOf } from '../base/encoding/hash.js';
import { WriteCursor } from '../state/writes.js';
import { Chunker } from './chunker.js';

// The index is a flat array with one entry of ENTRY_WORDS numbers for each write: its chunk, its table, and its offsets
// in the chunk. The field lies from START to FIELD_END, and the value, if any, from there to END.
const CHUNK = 0;
const TABLE = 1;
const START = 2;
const FIELD_END = 3;
const END = 4;
const NOTE_WORDS = 5;

/** Keeps only the last write of each field. It works on the packed bytes, and allocates no object per write. */
export function compacted(chunks: readonly Buffer[]): Buffer[] {
  const tables: string[] = [];
  const notes = notesOf(chunks, tables);
  const count = notes.length / NOTE_WORDS;
  // A hash set of the fields already kept, with open addressing. Each slot is two numbers: the field's hash, and the
  // offset of its index entry plus one (0 if the slot is empty).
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

/** Builds the index of all writes in order, and appends the names of their tables to `tables`. */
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
