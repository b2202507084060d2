import { compacted } from './compaction.js';
import type { ObjectRef } from './manifest.js';

/** A layer is compacted when it has doubled, and grown by at least this much. */
const COMPACT_AFTER_BYTES = 256 * 1024;
/** Compacting an upload is not worth its time if so many bulky layers have kept more than this share. */
const SAMPLED_LAYERS = 8;
const MAX_KEPT_SHARE = 0.8;
const BULKY = { minBytes: 32 * 1024, maxChunks: 16 };
/** A new base is due when the changes are so many times the old one, or are spread over so many objects. */
const MAX_CHANGES_PER_BASE = 2;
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
    this.chunks = compacted(this.chunks);
    this.bytes = this.chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    this.compactedBytes = this.bytes;
  }
}

/** Compacts the layers of one upload, unless a sample shows that few fields were written twice. */
export class Compactor {
  private readonly sampled = { layers: 0, bytes: 0, keptBytes: 0 };

  compact(layer: Layer): void {
    const { sampled } = this;
    // Many commits, or small ones, are the mark of a few busy keys.
    const isBulky = layer.chunks.length <= BULKY.maxChunks && layer.bytes >= BULKY.minBytes;
    if (isBulky && sampled.layers >= SAMPLED_LAYERS && sampled.keptBytes > MAX_KEPT_SHARE * sampled.bytes) return;
    const { bytes, chunks } = layer;
    layer.compact();
    if (!isBulky || chunks.length < 2) return;
    sampled.layers++;
    sampled.bytes += bytes;
    sampled.keptBytes += layer.bytes;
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
      this.changeBytes / MAX_CHANGES_PER_BASE / Math.max(this.baseBytes, MIN_REBASE_BYTES),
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
