import { forEachWrite, Writes } from '../state/tables.js';
import type { ObjectRef } from './manifest.js';

/** Bounds on one packed piece, which a restore applies in one script. */
const MAX_CHUNK_WRITES = 5000;
const MAX_CHUNK_BYTES = 1024 * 1024;
/** A layer is compacted when it has doubled, and grown by at least this much. */
const COMPACT_AFTER_BYTES = 256 * 1024;
/** A new base is due when the changes outweigh the old one, or are spread over this many objects. */
const MAX_CHAIN_OBJECTS = 100;
const MIN_REBASE_BYTES = 16 * 1024;
/** A checkpoint replaces chains of this many times its own changes. Above 2, that outruns their growth. */
const REBASE_PACE = 2.5;
/** Less than this is not worth spreading over several checkpoints. */
const MIN_REBASE_BUDGET_BYTES = 1024 * 1024;

/** The writes that one group committed in one epoch. */
export class Layer {
  chunks: Buffer[] = [];
  bytes = 0;
  private compactedBytes = 0;

  constructor(readonly epoch: number) {}

  add(writes: Buffer): void {
    this.chunks.push(writes);
    // A buffer's own overhead counts, or a trickle of small commits would go uncompacted for long.
    this.bytes += writes.length + 200;
    if (this.bytes > 2 * this.compactedBytes + COMPACT_AFTER_BYTES) this.compact();
  }

  /** Keeps only the last write of each field. */
  compact(): void {
    if (this.chunks.length < 2) return;
    const tables = new Map<string, Map<string, Buffer | undefined>>();
    for (const chunk of this.chunks) {
      forEachWrite(chunk, (table, field, value) => {
        if (!tables.has(table)) tables.set(table, new Map());
        tables.get(table)!.set(field, value);
      });
    }
    this.chunks = [];
    let writes = new Writes();
    let bytes = 0;
    for (const [table, fields] of tables) {
      for (const [field, value] of fields) {
        if (writes.count >= MAX_CHUNK_WRITES || bytes >= MAX_CHUNK_BYTES) {
          this.chunks.push(writes.pack());
          writes = new Writes();
          bytes = 0;
        }
        if (value) writes.set(table, field, value);
        else writes.delete(table, field);
        bytes += field.length + (value?.length ?? 0);
      }
    }
    this.chunks.push(writes.pack());
    this.bytes = this.chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    this.compactedBytes = this.bytes;
  }
}

/**
 * How one group's state can be rebuilt: a base, the changes uploaded since, and those still in memory. It records from
 * before the base's scan begins, so replaying it mends whatever the scan caught in motion.
 */
export class Journal {
  /** The epoch in which the scan ended. Only a later cut can use this journal. */
  scannedIn: number | undefined;
  /** `epoch` is the newest one that the object has data from. */
  readonly objects: { ref: ObjectRef; epoch: number }[] = [];
  baseBytes = 0;
  changeBytes = 0;
  private layers: Layer[] = [];

  get bytesInMemory(): number {
    return this.layers.reduce((sum, layer) => sum + layer.bytes, 0);
  }

  /** Above 1, a new base is due. */
  get wear(): number {
    return Math.max(
      this.objects.length / MAX_CHAIN_OBJECTS,
      this.changeBytes / Math.max(this.baseBytes, MIN_REBASE_BYTES),
    );
  }

  record(epoch: number, writes: Buffer): void {
    if (this.layers.at(-1)?.epoch !== epoch) this.layers.push(new Layer(epoch));
    this.layers.at(-1)!.add(writes);
  }

  /** Removes and returns the layers from before `epoch`. */
  takeBefore(epoch: number): Layer[] {
    const taken = this.layers.filter((layer) => layer.epoch < epoch);
    this.layers = this.layers.slice(taken.length);
    return taken;
  }
}

/**
 * The groups that get a new base in a checkpoint with about `changeBytes` of changes. Groups wear at the same rate, so
 * they take turns: otherwise one checkpoint in a while would upload the whole state.
 */
export function dueForNewBase(journals: ReadonlyMap<number, Journal>, changeBytes: number): number[] {
  const worn = [...journals].filter(([, { wear }]) => wear > 1).sort(([, a], [, b]) => b.wear - a.wear);
  const atLeast = journals.size / MAX_CHAIN_OBJECTS;
  let budget = Math.max(REBASE_PACE * changeBytes, MIN_REBASE_BUDGET_BYTES);
  const due: number[] = [];
  for (const [group, journal] of worn) {
    budget -= journal.baseBytes + journal.changeBytes;
    if (budget < 0 && due.length >= atLeast) break;
    due.push(group);
  }
  return due;
}
