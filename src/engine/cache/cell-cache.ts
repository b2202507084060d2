import { decodeSmall } from '../../base/encoding/codec.js';
import { invariant } from '../../base/invariants.js';
import { DamagedState } from '../../state/damage.js';
import { startAnnex } from '../damaged-keys.js';
import { type CellGroup, type CellHost, describeKey, KeyCell } from '../key-cell.js';
import { NOT_CACHED } from './head-cache.js';

/** What a cell takes in the heap, estimated from its encoded size. */
export const weightOf = (bytes: number): number => 400 + 3 * bytes;

/** Some of what bounds memory would cost too much speed below this weight, or with fewer than so many cells. */
const MIN_WORKING_WEIGHT = 16 * 1024 * 1024;
export const MIN_WORKING_CELLS = 4;

/** Small cells stay in the heap only up to this weight: beyond it, collecting them costs more than making them anew. */
const MAX_OPTIONAL_WEIGHT = 16 * 1024 * 1024;
/** Past this share of that weight, a guest stays only if it was asked for so often. Others would only churn the heap. */
const FREE_SHARE = 0.25;
const USES_TO_STAY = 3;
/** For so many cells that find no room, the hand looks at one more that may have fallen out of use. */
const REFUSALS_PER_HAND_MOVE = 32;

const NO_HEAD = Buffer.alloc(0);

/**
 * Bounds the state in memory, on two levels. Every small cell's stored form is in a `HeadCache`. A cell in the heap
 * starts as a guest, which is dropped as soon as it is written, unless it is large, has work left, or there is room. A
 * hand goes round those that stay, and evicts any that was not used since it last came by. Of a stalled cell it
 * evicts only the state, since the engine's queues refer to the cell.
 */
export class CellCache {
  /** The number of the newest commit that Redis is known to have. */
  lastCommitted = 0;
  hits = 0;
  misses = 0;
  /** What the cells of one turn may weigh, and also those of one operator's pending attempts. */
  readonly workingWeight: number;
  /** The cache is over its size, and can only shrink if this turn ends: what a turn uses stays until it is committed. */
  isOverBudget = false;
  private readonly used = { cells: 0, weight: 0 };
  private cellWeight = 0;
  private headWeight = 0;
  private readonly optionalWeight: number;
  /** Cells that have been asked for and are not loaded yet, in the order of asking. */
  private readonly wanted = new Set<KeyCell>();
  private ring: KeyCell[] = [];
  private hand = 0;
  private refusedCells = 0;
  /** The number of the commit that is being gathered. */
  private commit = 1;
  private lapStartedIn = 0;
  /** Only while verifying: the cells that have been dropped since the verifier last took them. */
  private readonly dropped: KeyCell[] | undefined;

  constructor(
    private readonly maxWeight: number,
    private readonly now: () => number,
    isVerifying: boolean,
  ) {
    this.dropped = isVerifying ? [] : undefined;
    this.optionalWeight = Math.min(MAX_OPTIONAL_WEIGHT, maxWeight / 4);
    this.workingWeight = Math.max(MIN_WORKING_WEIGHT, maxWeight / 2);
  }

  get weight(): number {
    return this.cellWeight + this.headWeight;
  }

  /** The cell of a key. If it is not `loaded`, it is wanted from now on. */
  get(host: CellHost, key: string): KeyCell {
    const cell = host.cellOf(key) ?? this.createCell(host, key);
    if (cell.loaded) {
      this.hits++;
    } else {
      this.misses++;
      this.wanted.add(cell);
    }
    if (cell.uses < USES_TO_STAY) cell.uses++;
    return cell;
  }

  /** Keeps a loaded cell through this turn. Asking for it does not, since a turn looks further ahead than it gets. */
  use(cell: KeyCell): void {
    if (cell.usedInCommit === this.commit) return;
    cell.usedInCommit = this.commit;
    if (cell.weight === 0) return;
    const { used } = this;
    used.cells++;
    used.weight += cell.weight;
    this.isOverBudget =
      used.weight > this.workingWeight && used.cells > MIN_WORKING_CELLS && this.weight > this.maxWeight;
  }

  /** Keeps a waiting cell through this turn. Unlike `use`, it never strains the cache, or no turn might get to run it. */
  hold(cell: KeyCell): void {
    cell.usedInCommit = this.commit;
  }

  get hasWanted(): boolean {
    return this.wanted.size > 0;
  }

  /** The wanted cells in order, as runs of one key group. */
  wantedByGroup(): [group: number, cells: KeyCell[]][] {
    const runs: [number, KeyCell[]][] = [];
    for (const cell of this.wanted) {
      const { index } = cell.host.group;
      const last = runs.at(-1);
      if (last?.[0] === index) last[1].push(cell);
      else runs.push([index, [cell]]);
    }
    return runs;
  }

  /** Forgets the cells that are still wanted. Whoever needs one has to ask for it again. */
  dropWanted(): void {
    if (this.wanted.size === 0) return;
    for (const cell of this.wanted) if (!cell.evicted) this.drop(cell);
    this.wanted.clear();
  }

  /** A wanted cell has been filled from this head. */
  loaded(cell: KeyCell, head: Buffer | undefined): void {
    if (cell.evicted) cell.reset();
    this.wanted.delete(cell);
    cell.loaded = true;
    cell.usedInCommit = this.commit;
    if (cell.weight > 0) this.reweigh(cell);
    else cell.host.group.transientCells.push(cell);
    if (cell.isSmall) this.putHead(cell, head);
  }

  /** A cell has been written with this head, which may be longer than `headBytes`. */
  written(cell: KeyCell, head: Buffer | undefined): void {
    cell.writtenInCommit = this.commit;
    if (cell.weight > 0) this.reweigh(cell);
    // The head cache may hold the damaged head, and be the only place that has it yet.
    if (!cell.isAnnex) this.putHead(cell, head);
  }

  /** Drops a guest and leaves its head to be written later, if that is all it stores. Returns whether it did. */
  deferWrite(cell: KeyCell): boolean {
    if (cell.pins > 0 || cell.wait) return false;
    if (cell.dirty) {
      const head = cell.packSmallHead();
      if (!head) return false;
      this.putHead(cell, head.bytes);
      cell.host.heads.defer(cell.headEntry);
    } else if (!cell.isSmall) {
      return false;
    }
    this.drop(cell);
    return true;
  }

  /** Keeps or drops each of a group's guests. All that they have changed must be written. */
  keepOrDropTransient(group: CellGroup): void {
    for (const cell of group.transientCells) {
      cell.host.transientByKey = undefined;
      const room = cell.uses < USES_TO_STAY ? FREE_SHARE * this.optionalWeight : this.optionalWeight;
      const hasRoom = cell.headBytes > 0 && this.cellWeight < room;
      if (hasRoom || !cell.isSmall || cell.isInUse) {
        cell.host.cells.set(cell.key, cell);
        this.ring.push(cell);
        this.reweigh(cell);
      } else {
        this.drop(cell);
        if (cell.headBytes > 0) this.refusedCells++;
      }
    }
    group.transientCells.length = 0;
  }

  /** Ends a commit's gathering. Nothing leaves that Redis may not have yet. */
  evict(groups: Iterable<CellGroup>): void {
    for (; this.refusedCells >= REFUSALS_PER_HAND_MOVE; this.refusedCells -= REFUSALS_PER_HAND_MOVE) this.advanceHand();
    if (this.weight > this.maxWeight) this.evictHeads(groups);
    for (let steps = 2 * this.ring.length; steps > 0 && this.weight > this.maxWeight; steps--) this.advanceHand();
    this.commit++;
    this.used.cells = 0;
    this.used.weight = 0;
    this.isOverBudget = false;
  }

  dropGroups(groups: readonly CellGroup[]): void {
    this.dropWanted();
    for (const { operators } of groups) {
      for (const { heads } of operators.values()) this.headWeight -= heads.size;
    }
    const dropped = new Set(groups);
    this.ring = this.ring.filter((cell) => !dropped.has(cell.host.group));
    this.cellWeight = this.ring.reduce((sum, cell) => sum + cell.weight, 0);
  }

  isWanted(cell: KeyCell): boolean {
    return this.wanted.has(cell);
  }

  takeDropped(): KeyCell[] {
    return this.dropped?.splice(0) ?? [];
  }

  /** Checks the cache's own lists and sums against the owned groups, right after the seal of commit `sealed`. */
  verify(groups: Iterable<CellGroup>, sealed: number): void {
    const { commit, lastCommitted, ring } = this;
    invariant(
      commit === sealed + 1 && lastCommitted <= sealed,
      'commit-order',
      () => `commit ${sealed} is sealed, but the cache gathers ${commit} and takes ${lastCommitted} for committed`,
    );
    const unseen = new Set(ring);
    invariant(unseen.size === ring.length, 'ring-complete', () => 'a cell is in the eviction ring twice');
    let [cellWeight, headWeight] = [0, 0];
    for (const { operators } of groups) {
      for (const host of operators.values()) {
        headWeight += host.heads.size;
        for (const [key, cell] of host.cells) {
          cellWeight += cell.weight;
          invariant(
            cell.key === key && cell.host === host,
            'cell-identity',
            () => `the cell of ${describeKey(cell.host, cell.key)} is cached as ${describeKey(host, key)}`,
          );
          invariant(
            unseen.delete(cell) === cell.weight > 0,
            'ring-complete',
            () => `${describeKey(host, key)} has the weight ${cell.weight}, which the eviction ring contradicts`,
          );
        }
      }
    }
    invariant(
      unseen.size === 0,
      'ring-complete',
      () => `the eviction ring has ${unseen.size} cells that are not cached`,
    );
    for (const cell of this.wanted) {
      invariant(
        cell.host.cells.get(cell.key) === cell,
        'cell-identity',
        () => `${describeKey(cell.host, cell.key)} is wanted, but a look-up would create a second cell for it`,
      );
    }
    invariant(
      cellWeight === this.cellWeight && headWeight === this.headWeight,
      'cache-weight',
      () =>
        `cells and heads weigh ${[cellWeight, headWeight]}, but are counted as ${[this.cellWeight, this.headWeight]}`,
    );
  }

  private createCell(host: CellHost, key: string): KeyCell {
    const cell = new KeyCell(host, key);
    const { heads, group } = host;
    const length = heads.find(key, this.commit);
    if (length === NOT_CACHED) {
      host.cells.set(key, cell);
      return cell;
    }
    try {
      if (length > 0) cell.load(decodeSmall(heads.bytes, heads.headAt, heads.headAt + length), length, [], this.now);
    } catch (error) {
      startAnnex(cell, new DamagedState(cell, 'its head', error), this.now());
    }
    cell.headEntry = heads.entry;
    cell.headEntryRebuilds = heads.rebuilds;
    cell.loaded = true;
    host.addTransient(cell);
    group.transientCells.push(cell);
    return cell;
  }

  private putHead(cell: KeyCell, head: Buffer = NO_HEAD): void {
    const { heads } = cell.host;
    const length = cell.isSmall ? cell.headBytes : NOT_CACHED;
    const isThere = cell.headEntry > 0 && cell.headEntryRebuilds === heads.rebuilds;
    if (isThere && heads.overwrite(cell.headEntry, head, length, this.commit)) return;
    this.headWeight += heads.put(cell.key, head, length, this.commit, this.lastCommitted);
    cell.headEntry = heads.entry;
    cell.headEntryRebuilds = heads.rebuilds;
  }

  /** The largest caches shed first. Heads may fill half of the whole however much the cells weigh. */
  private evictHeads(groups: Iterable<CellGroup>): void {
    const bound = Math.max(this.maxWeight / 2, this.maxWeight - this.cellWeight);
    if (this.headWeight <= bound) return;
    const caches = [...groups].flatMap(({ operators }) => Array.from(operators.values(), ({ heads }) => heads));
    for (const heads of caches.sort((a, b) => b.size - a.size)) {
      if (this.headWeight <= bound) return;
      this.headWeight -= heads.evictOld(this.commit, this.lastCommitted);
    }
  }

  private advanceHand(): void {
    const { ring } = this;
    if (this.hand >= ring.length) {
      this.hand = 0;
      this.lapStartedIn = this.commit;
    }
    const cell = ring[this.hand];
    if (!cell || cell.writtenInCommit > this.lastCommitted || cell.usedInCommit >= this.lapStartedIn) {
      this.hand++;
      return;
    }
    if (cell.isInUse) {
      if (this.weight > this.maxWeight && cell.canEvictState) {
        cell.evictState();
        this.reweigh(cell);
      }
      this.hand++;
      return;
    }
    this.drop(cell);
    this.cellWeight -= cell.weight;
    ring[this.hand] = ring.at(-1)!;
    ring.pop();
  }

  private drop(cell: KeyCell): void {
    cell.loaded = false;
    cell.host.cells.delete(cell.key);
    this.dropped?.push(cell);
  }

  private reweigh(cell: KeyCell): void {
    const weight = weightOf(cell.evicted && cell.hasStash ? cell.stash.bytes : cell.bytes);
    this.cellWeight += weight - cell.weight;
    cell.weight = weight;
  }
}
