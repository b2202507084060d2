import { compacted } from './compaction.js';
import type { ObjectRef } from './manifest.js';

/** A layer is compacted when it has doubled, and grown by at least this much. */
const COMPACT_AFTER_BYTES = 256 * 1024;
/**
 * An upload stops compacting bulky layers (those made of a few large commits) once it has compacted SAMPLED_LAYERS of
 * them, and more than MAX_KEPT_SHARE of their bytes remained.
 */
const SAMPLED_LAYERS = 8;
const MAX_KEPT_SHARE = 0.8;
const BULKY = { minBytes: 32 * 1024, maxChunks: 16 };
/**
 * A group is due for a new base when its changes exceed this multiple of the old base's size, or when its chain (the
 * base and all changes since) is spread over more than MAX_CHAIN_OBJECTS objects.
 */
const MAX_CHANGES_PER_BASE = 2;
const MAX_CHAIN_OBJECTS = 100;
/** A smaller base counts as this size, so that a nearly empty group is not scanned again after a few writes. */
const MIN_REBASE_BYTES = 16 * 1024;
/**
 * One checkpoint may replace chains whose total size is this multiple of its own changes. Any value above 2 replaces
 * chains faster than they grow.
 */
const REBASE_PACE = 2.5;
/** Chains of this total size may always be replaced at once: spreading them over several checkpoints gains nothing. */
const MIN_REBASE_BUDGET_BYTES = 1024 * 1024;

/** The writes that one group committed in one epoch. */
export class Layer {
  chunks: Buffer[] = [];
  bytes = 0;
  private compactedBytes = 0;

  constructor(readonly epoch: number) {}

  add(writes: Buffer): void {
    this.chunks.push(writes);
    // Count the overhead of a Buffer too, or a long series of small commits would stay uncompacted.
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
    // Many commits, or small ones, suggest a few hot keys, so such a layer is always compacted.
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
 * Everything needed to rebuild one group's tables: a base, the changes uploaded since, and the changes still in memory.
 * The base is scanned while commits go on, so it is not consistent by itself. The journal records from before the scan
 * begins, so replaying it corrects every field that changed during the scan.
 */
export class Journal {
  /** The epoch in which the base's scan ended, or undefined until then. Only a later cut can use this journal. */
  scannedIn: number | undefined;
  /** The uploaded objects of the base and the changes. `epoch` is the newest epoch that the object has data from. */
  readonly objects: { ref: ObjectRef; epoch: number }[] = [];
  baseBytes = 0;
  changeBytes = 0;
  private layers: Layer[] = [];

  get bytesInMemory(): number {
    return this.layers.reduce((sum, layer) => sum + layer.bytes, 0);
  }

  /** The chain's length or size as a share of its limit, whichever is greater. Above 1, a new base is due. */
  get chainGrowth(): number {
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
 * Chooses the groups that get a new base in a checkpoint with about `changeBytes` of changes. All chains grow at about
 * the same rate and become due together, so only the most overdue ones within a budget are chosen. Otherwise an
 * occasional checkpoint would upload the whole state.
 */
export function dueForNewBase(journals: ReadonlyMap<number, Journal>, changeBytes: number): number[] {
  const overdue = [...journals]
    .filter(([, { chainGrowth }]) => chainGrowth > 1)
    .sort(([, a], [, b]) => b.chainGrowth - a.chainGrowth);
  const atLeast = journals.size / MAX_CHAIN_OBJECTS;
  let budget = Math.max(REBASE_PACE * changeBytes, MIN_REBASE_BUDGET_BYTES);
  const due: number[] = [];
  for (const [group, journal] of overdue) {
    budget -= journal.baseBytes + journal.changeBytes;
    if (budget < 0 && due.length >= atLeast) break;
    due.push(group);
  }
  return due;
}
