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
const ENTRY_WORDS = 5;

/** Keeps only the last write of each field. It works on the packed bytes, and allocates no object per write. */
export function compacted(chunks: readonly Buffer[]): Buffer[] {
  const tables: string[] = [];
  const index = indexWrites(chunks, tables);
  const count = index.length / ENTRY_WORDS;
  // A hash set of the fields already kept, with open addressing. Each slot is two numbers: the field's hash, and the
  // offset of its index entry plus one (0 if the slot is empty).
  const seen = new Int32Array(2 * 2 ** Math.ceil(Math.log2(2 * count + 1)));
  const mask = seen.length - 2;
  const isSame = (first: number, second: number): boolean => {
    const length = index[first + FIELD_END]! - index[first + START]!;
    if (index[first + TABLE] !== index[second + TABLE]) return false;
    const [a, b] = [chunks[index[first + CHUNK]!]!, chunks[index[second + CHUNK]!]!];
    // A packed field starts with its length, so fields of different lengths differ before the shorter ends.
    for (let at = 0; at < length; at++)
      if (a[index[first + START]! + at] !== b[index[second + START]! + at]) return false;
    return true;
  };

  const kept = new Chunker();
  for (let entry = index.length - ENTRY_WORDS; entry >= 0; entry -= ENTRY_WORDS) {
    const chunk = chunks[index[entry + CHUNK]!]!;
    const [start, fieldEnd, end] = [index[entry + START]!, index[entry + FIELD_END]!, index[entry + END]!];
    const hash = hashOf(chunk, start, fieldEnd);
    let slot = (hash << 1) & mask;
    while (seen[slot + 1] !== 0 && !(seen[slot] === hash && isSame(entry, seen[slot + 1]! - 1)))
      slot = (slot + 2) & mask;
    if (seen[slot + 1] !== 0) continue;
    seen[slot] = hash;
    seen[slot + 1] = entry + 1;
    kept.roomFor(end - start).repeat(tables[index[entry + TABLE]!]!, chunk, start, end, end === fieldEnd);
  }
  return kept.pack();
}

/** Builds the index of all writes in order, and appends the names of their tables to `tables`. */
function indexWrites(chunks: readonly Buffer[], tables: string[]): Int32Array {
  let index = new Int32Array(1024 * ENTRY_WORDS);
  let end = 0;
  for (const [number, chunk] of chunks.entries()) {
    let table = 0;
    for (const cursor = new WriteCursor(chunk); cursor.next(); end += ENTRY_WORDS) {
      if (tables[table] !== cursor.table) table = tables.indexOf(cursor.table);
      if (table < 0) table = tables.push(cursor.table) - 1;
      if (end === index.length) {
        const full = index;
        index = new Int32Array(4 * end);
        index.set(full);
      }
      index[end + CHUNK] = number;
      index[end + TABLE] = table;
      index[end + START] = cursor.start;
      index[end + FIELD_END] = cursor.fieldEnd;
      index[end + END] = cursor.end;
    }
  }
  return index.subarray(0, end);
}
