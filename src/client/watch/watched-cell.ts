import { plainStateOf, type StateOwner } from '../../actors/read-state.js';
import { MAX_TIMEOUT_MS } from '../../base/async/signal.js';
import { Cell } from '../../state/cell.js';
import { DamagedState } from '../../state/damage.js';
import { StateLayout } from '../../state/layout.js';
import { fillCell, pageCountOf } from '../../state/load.js';
import { cellField } from '../../state/tables.js';
import type { CellRead } from '../../storage/redis/protocol-watch.js';
import type { Observer, State } from './subscription.js';

/** One call of `watch` or `waitFor`. */
export interface Watch {
  readonly observer: Observer;
  /** The declarations to read by. An upgrade may change them. */
  owner(): StateOwner;
  /** Tells the observer again when the next value's TTL ends, which needs no commit. */
  expiry?: NodeJS.Timeout;
}

/** A client's copy of the stored state of one key, and the watches that share it. */
export class WatchedCell {
  readonly field: string;
  /** The key group, in the layout of the `ShardWatcher` that has the cell. */
  group = 0;
  readonly watches = new Set<Watch>();
  /** When the cell was last read, by `performance.now()`, and how large it was. */
  lastRead = { at: 0, bytes: 0 };
  /** Watches that wait for a read. The copy may lack a commit whose reply their caller has seen. */
  private readonly joining = new Set<Watch>();
  /** Undefined while it has to be read. */
  private stored: CellRead | undefined;

  constructor(
    readonly operator: string,
    readonly key: string,
    private readonly now: () => number,
  ) {
    this.field = cellField(operator, key);
  }

  add(watch: Watch): void {
    this.watches.add(watch);
    this.joining.add(watch);
  }

  remove(watch: Watch): void {
    clearTimeout(watch.expiry);
    this.watches.delete(watch);
    this.joining.delete(watch);
  }

  /** Call it when a read is sent. Returns the function that takes the answer. */
  beginRead(): (read: CellRead) => void {
    const served = [...this.joining];
    return (read) => {
      for (const watch of served) this.joining.delete(watch);
      const bytes = read.pages.reduce((sum, page) => sum + (page?.length ?? 0), read.head?.length ?? 0);
      this.lastRead = { at: performance.now(), bytes };
      // Copies, since a slice would keep the whole reply in memory.
      this.set({ ...read, head: copyOf(read.head), pages: read.pages.map(copyOf) });
    };
  }

  get hasCopy(): boolean {
    return this.stored !== undefined;
  }

  get needsRead(): boolean {
    return !this.stored || this.joining.size > 0;
  }

  /** Takes the head of a commit that has changed no page of state. An empty one means that the cell is deleted. */
  onHead(head: Buffer): void {
    if (!this.stored) return;
    this.set({ head: head.length > 0 ? copyOf(head) : undefined, pages: this.stored.pages, pageCount: undefined });
  }

  /** Drops the copy, which has missed a change. */
  invalidate(): void {
    this.stored = undefined;
    for (const watch of this.watches) clearTimeout(watch.expiry);
  }

  fail(error: unknown): void {
    for (const { observer } of this.watches) observer.onError(error);
  }

  private set(stored: CellRead): void {
    this.stored = stored;
    for (const watch of this.watches) if (!this.joining.has(watch)) this.tell(watch, stored);
  }

  private tell(watch: Watch, stored: CellRead): void {
    clearTimeout(watch.expiry);
    watch.observer.onState((): (() => State) => {
      const now = this.now();
      const owner = watch.owner();
      const cell = this.decode(owner, stored, now);
      const expiresAt = cell.nextExpiry();
      if (expiresAt !== undefined && stored === this.stored)
        watch.expiry = setTimeout(() => this.tell(watch, stored), Math.min(expiresAt - now, MAX_TIMEOUT_MS));
      return () => plainStateOf(owner, cell);
    });
  }

  private decode(owner: StateOwner, { head, pages, pageCount }: CellRead, now: number): Cell {
    const cell = new Cell(new StateLayout(owner.id, owner.state), this.key);
    if (head && pageCount !== undefined && pageCount < pageCountOf(cell, head))
      throw new DamagedState(cell, `page ${pageCount}`, new Error('it is missing'));
    if (head) fillCell(cell, head, pages, () => now);
    cell.expire(now);
    return cell;
  }
}

const copyOf = (bytes: Buffer | undefined): Buffer | undefined => bytes && Buffer.copyBytesFrom(bytes);
