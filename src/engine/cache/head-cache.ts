import { show } from '../../base/describe.js';
import { ByteWriter } from '../../base/encoding/byte-writer.js';
import { hashOf } from '../../base/encoding/hash.js';
import { headerBytesAt } from '../../base/encoding/lua-pack.js';
import { invariant } from '../../base/invariants.js';
import { STATE_TABLE } from '../../state/tables.js';
import type { Writes } from '../../state/writes.js';

// An entry is five words, then its key, then room for its head.
const USED_IN = 0;
const KEY_BYTES = 1;
const HEAD_BYTES = 2;
const WORDS = 3;
const IS_DEFERRED = 4;
const HEADER_WORDS = 5;

const MIN_WORDS = 128;
const MIN_SLOTS = 16;
/** The processor fetches memory in lines of this size, and reads so many in order in the time that one `find` waits. */
const LINE_WORDS = 16;
const LINES_PER_FIND = 16;

/** In place of a head's size: the table has this cell, but it is too large to be kept here. */
export const NOT_CACHED = -1;

const NO_BYTES = Buffer.alloc(0);

/** The key of the current look-up, encoded as entries store it. */
const soughtKey = new ByteWriter();

/**
 * The stored heads of one operator's cells in one key group, packed into one buffer. They take a tenth of the memory
 * of cells in the heap, and the garbage collector never looks at them. An entry is what the table holds once all that
 * has been sealed is committed, so it is not evicted before that. Within a turn, a parked entry is newer still.
 */
export class HeadCache {
  bytes: Buffer = Buffer.alloc(0);
  /** Where `find` found the head. */
  headAt = 0;
  /** The entry that `find` found or `keep` filled, or 0. It stays where it is for as long as `rebuilds` stays the same. */
  entry = 0;
  rebuilds = 0;
  /** How many keys have an entry. */
  count = 0;
  /** Whether a key that has no entry has no cell in the table either. */
  isComplete = false;
  private words = new Int32Array(0);
  /** Open addressing: a key's hash, then the word at which its entry starts, or 0. */
  private slots = new Int32Array(0);
  /** No entry starts at word 0. */
  private end = 1;
  /** Has every parked entry, and some that no longer are. */
  private deferred: number[] = [];

  get size(): number {
    return this.words.byteLength + this.slots.byteLength;
  }

  /**
   * Before so many calls of `find`. Each would wait for main memory twice, so where they are many it is quicker to read
   * the whole cache in order. The result means nothing, but keeps the reads from being optimised away.
   */
  prefetch(finds: number): number {
    if (finds * LINES_PER_FIND * LINE_WORDS < this.end + this.slots.length) return 0;
    const { words, slots, end } = this;
    let bits = 0;
    for (let at = 0; at < slots.length; at += LINE_WORDS) bits |= slots[at]!;
    for (let at = 0; at < end && at < words.length; at += LINE_WORDS) bits |= words[at]!;
    return bits;
  }

  /** The size of the key's head, which is 0 if it has none, or else `ELSEWHERE`. */
  find(key: string, commit: number): number {
    const entry = this.count === 0 ? 0 : this.slots[this.slotOf(hashOfKey(key)) + 1]!;
    this.entry = entry;
    if (entry === 0) return this.isComplete ? 0 : NOT_CACHED;
    const { words } = this;
    words[entry + USED_IN] = commit;
    this.headAt = 4 * (entry + HEADER_WORDS) + soughtKey.end;
    return words[entry + HEAD_BYTES]!;
  }

  /** `length` is what `find` will say. Returns by how much the cache has grown. */
  put(key: string, head: Uint8Array, length: number, commit: number, lastCommitted: number): number {
    const { size } = this;
    const hash = hashOfKey(key);
    const needed = HEADER_WORDS + ((soughtKey.end + Math.max(length, 0) + 3) >> 2);
    let slot = this.count === 0 ? -1 : this.slotOf(hash);
    let entry = slot < 0 ? 0 : this.slots[slot + 1]!;
    if (entry === 0 || this.words[entry + WORDS]! < needed) {
      this.entry = 0;
      if (entry === 0 && length === 0 && this.isComplete) return 0;
      if (entry > 0) this.words[entry + IS_DEFERRED] = 0;
      // A head that has outgrown its room once is likely to go on growing.
      const room = entry === 0 ? needed : needed + (needed >> 2);
      if (slot < 0 || this.end + room > this.words.length || 3 * this.count >= this.slots.length) {
        // That a key has no cell goes without saying in a complete cache, once the table has none either.
        const isNeeded = (old: number): boolean =>
          this.words[old + HEAD_BYTES] !== 0 || this.ageOf(old, lastCommitted) < 0;
        this.rebuild(room, (old) => !this.isComplete || isNeeded(old));
        slot = this.slotOf(hash);
      }
      entry = this.append(slot, hash, room);
    }
    this.entry = entry;
    this.overwrite(entry, head, length, commit);
    return this.size - size;
  }

  /** Like `keep` for a key whose entry is known, without looking for it. Returns false if the head does not fit. */
  overwrite(entry: number, head: Uint8Array, length: number, commit: number): boolean {
    const { bytes, words } = this;
    const start = 4 * (entry + HEADER_WORDS) + words[entry + KEY_BYTES]!;
    if (start + length > 4 * (entry + words[entry + WORDS]!)) return false;
    words[entry + USED_IN] = commit;
    words[entry + HEAD_BYTES] = length;
    words[entry + IS_DEFERRED] = 0;
    for (let at = 0; at < length; at++) bytes[start + at] = head[at]!;
    return true;
  }

  /** Notes that the head just kept in this entry is not among the group's writes yet. The next one kept ends that. */
  defer(entry: number): void {
    this.words[entry + IS_DEFERRED] = 1;
    this.deferred.push(entry);
  }

  flushDeferred(writes: Writes, fieldPrefix: Buffer): void {
    const { bytes, words, deferred: parked } = this;
    if (parked.length === 0) return;
    for (const entry of parked) {
      if (words[entry + IS_DEFERRED] === 0) continue;
      words[entry + IS_DEFERRED] = 0;
      const keyAt = 4 * (entry + HEADER_WORDS);
      const headAt = keyAt + words[entry + KEY_BYTES]!;
      const end = headAt + words[entry + HEAD_BYTES]!;
      writes.setAdjoining(STATE_TABLE, fieldPrefix, bytes, keyAt + headerBytesAt(bytes, keyAt), headAt, end);
    }
    parked.length = 0;
  }

  /** Evicts the entries that are older than most, as far as they are committed. Returns the memory that is freed. */
  evictOld(commit: number, lastCommitted: number): number {
    const { size, slots } = this;
    let ages = 0;
    for (let slot = 1; slot < slots.length; slot += 2) if (slots[slot] !== 0) ages += this.ageOf(slots[slot]!, commit);
    const tooOld = Math.max(ages / this.count, commit - lastCommitted);
    this.isComplete = false;
    this.rebuild(0, (entry) => this.ageOf(entry, commit) < tooOld);
    return size - this.size;
  }

  /** For verification: like `find`, but it changes nothing. `entry` is 0 if the key has none. */
  peek(key: string): { entry: number; length: number; head: Buffer } {
    const entry = this.count === 0 ? 0 : this.slots[this.slotOf(hashOfKey(key)) + 1]!;
    if (entry === 0) return { entry, length: this.isComplete ? 0 : NOT_CACHED, head: NO_BYTES };
    const length = this.words[entry + HEAD_BYTES]!;
    const start = 4 * (entry + HEADER_WORDS) + soughtKey.end;
    return { entry, length, head: this.bytes.subarray(start, start + length) };
  }

  /** For verification: the keys that have an entry. */
  keys(): string[] {
    return this.entries().map((entry) => this.keyOf(entry));
  }

  /** Checks the hash table and the bounds of every entry, right after a seal. */
  verify(): void {
    const { words } = this;
    const entries = this.entries();
    invariant(
      entries.length === this.count,
      'head-table',
      () => `${entries.length} entries are counted as ${this.count}`,
    );
    for (const entry of entries) {
      const key = this.keyOf(entry);
      const end = entry + words[entry + WORDS]!;
      const usedBytes = 4 * (entry + HEADER_WORDS) + words[entry + KEY_BYTES]! + words[entry + HEAD_BYTES]!;
      invariant(
        end <= this.end && usedBytes <= 4 * end && this.slots[this.slotOf(hashOfKey(key)) + 1] === entry,
        'head-table',
        () => `entry ${entry}, for the key ${show(key)}, overflows its space or cannot be found by its key`,
      );
      invariant(words[entry + IS_DEFERRED] === 0, 'deferred-flushed', () => `the key ${show(key)} is still deferred`);
    }
  }

  /** The part of `verify` that takes constant time. */
  verifyFlushed(): void {
    invariant(
      this.deferred.length === 0,
      'deferred-flushed',
      () => `${this.deferred.length} writes are still deferred`,
    );
  }

  private entries(): number[] {
    const entries: number[] = [];
    for (let slot = 1; slot < this.slots.length; slot += 2) if (this.slots[slot] !== 0) entries.push(this.slots[slot]!);
    return entries;
  }

  private keyOf(entry: number): string {
    const keyAt = 4 * (entry + HEADER_WORDS);
    const end = keyAt + this.words[entry + KEY_BYTES]!;
    return this.bytes.toString('utf8', keyAt + headerBytesAt(this.bytes, keyAt), end);
  }

  /** Ages, unlike the numbers of commits, fit a word for ever. */
  private ageOf(entry: number, commit: number): number {
    return (commit - this.words[entry + USED_IN]!) | 0;
  }

  /** The slot of the wanted key, or the free one where it belongs. */
  private slotOf(hash: number): number {
    const { slots } = this;
    const mask = slots.length - 2;
    for (let slot = (hash << 1) & mask; ; slot = (slot + 2) & mask) {
      const entry = slots[slot + 1]!;
      if (entry === 0 || (slots[slot] === hash && this.hasSoughtKey(entry))) return slot;
    }
  }

  private hasSoughtKey(entry: number): boolean {
    const { bytes: key, end: length } = soughtKey;
    if (this.words[entry + KEY_BYTES] !== length) return false;
    const { bytes } = this;
    const start = 4 * (entry + HEADER_WORDS);
    for (let at = 0; at < length; at++) if (bytes[start + at] !== key[at]) return false;
    return true;
  }

  private append(slot: number, hash: number, room: number): number {
    const { bytes, slots, words, end: entry } = this;
    if (slots[slot + 1] === 0) this.count++;
    slots[slot] = hash;
    slots[slot + 1] = entry;
    words[entry + KEY_BYTES] = soughtKey.end;
    words[entry + WORDS] = room;
    for (let at = 0; at < soughtKey.end; at++) bytes[4 * (entry + HEADER_WORDS) + at] = soughtKey.bytes[at]!;
    this.end += room;
    return entry;
  }

  /** Copies the entries that stay to new arrays, with room to grow. */
  private rebuild(room: number, stays: (entry: number) => boolean): void {
    const { slots: oldSlots, words: old } = this;
    let needed = 1 + room;
    this.count = 0;
    for (let slot = 1; slot < oldSlots.length; slot += 2) {
      const entry = oldSlots[slot]!;
      if (entry === 0) continue;
      if (stays(entry)) {
        needed += old[entry + WORDS]!;
        this.count++;
      } else {
        oldSlots[slot] = 0;
      }
    }
    const isEmpty = needed === 1;
    const words = new Int32Array(isEmpty ? 0 : Math.max(MIN_WORDS, Math.ceil(needed * (room > 0 ? 2 : 1.25))));
    const slots = new Int32Array(
      isEmpty ? 0 : 2 * Math.max(MIN_SLOTS, 2 ** Math.ceil(Math.log2(2.5 * this.count + 1))),
    );
    const mask = slots.length - 2;
    let end = 1;
    this.deferred = [];
    for (let from = 0; from < oldSlots.length; from += 2) {
      const entry = oldSlots[from + 1]!;
      if (entry === 0) continue;
      let slot = (oldSlots[from]! << 1) & mask;
      while (slots[slot + 1] !== 0) slot = (slot + 2) & mask;
      slots[slot] = oldSlots[from]!;
      slots[slot + 1] = end;
      if (old[entry + IS_DEFERRED] !== 0) this.deferred.push(end);
      for (let at = 0, length = old[entry + WORDS]!; at < length; at++) words[end++] = old[entry + at]!;
    }
    this.rebuilds++;
    this.words = words;
    this.bytes = Buffer.from(words.buffer);
    this.slots = slots;
    this.end = end;
  }
}

/** Makes this the wanted key. */
function hashOfKey(key: string): number {
  soughtKey.end = 0;
  soughtKey.text(key);
  return hashOf(soughtKey.bytes, 0, soughtKey.end);
}
