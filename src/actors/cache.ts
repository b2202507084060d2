import type { Hosted } from './hosted.js';
import { KeyCell } from './key-cell.js';

/** What a cell takes in the heap, estimated from its encoded size. */
const weightOf = (cell: KeyCell): number => 400 + 3 * cell.bytes;

/** Bounds the cells in memory. A hand goes round them, and evicts those not used since it last came by. */
export class CellCache {
  weight = 0;
  hits = 0;
  misses = 0;
  /** Cells that have been asked for and are not loaded yet, by key group. */
  private wanted = new Map<number, KeyCell[]>();
  private ring: KeyCell[] = [];
  private hand = 0;
  private turn = 1;
  private lapStartedInTurn = 0;

  constructor(private readonly maxWeight: number) {}

  /** The cell of a key. If it is not `loaded`, the next `takeWanted` has it. */
  get(host: Hosted, key: string): KeyCell {
    let cell = host.cells.get(key);
    if (cell) {
      this.hits++;
    } else {
      this.misses++;
      cell = new KeyCell(host, key);
      host.cells.set(key, cell);
      const wanted = this.wanted.get(host.group.index);
      if (wanted) wanted.push(cell);
      else this.wanted.set(host.group.index, [cell]);
    }
    cell.usedInTurn = this.turn;
    return cell;
  }

  get hasWanted(): boolean {
    return this.wanted.size > 0;
  }

  takeWanted(): Map<number, KeyCell[]> {
    const { wanted } = this;
    this.wanted = new Map();
    return wanted;
  }

  loaded(cell: KeyCell): void {
    cell.loaded = true;
    this.ring.push(cell);
    this.reweigh(cell);
  }

  reweigh(cell: KeyCell): void {
    const weight = weightOf(cell);
    this.weight += weight - cell.weight;
    cell.weight = weight;
  }

  /** Ends a turn. A cell stays while it is in use, or while Redis may not have its last write. */
  evict(lastCommitted: number): void {
    const { ring } = this;
    for (let steps = 2 * ring.length; steps > 0 && this.weight > this.maxWeight && ring.length > 0; steps--) {
      if (this.hand >= ring.length) {
        this.hand = 0;
        this.lapStartedInTurn = this.turn;
      }
      const cell = ring[this.hand]!;
      const busy = cell.pins > 0 || cell.touched || cell.backlogBytes > 0 || cell.writtenInCommit > lastCommitted;
      if (busy || cell.usedInTurn >= this.lapStartedInTurn) {
        this.hand++;
        continue;
      }
      cell.host.cells.delete(cell.key);
      this.weight -= cell.weight;
      ring[this.hand] = ring.at(-1)!;
      ring.pop();
    }
    this.turn++;
  }

  dropGroups(groups: ReadonlySet<number>): void {
    for (const group of groups) this.wanted.delete(group);
    this.ring = this.ring.filter((cell) => !groups.has(cell.host.group.index));
    this.weight = this.ring.reduce((sum, cell) => sum + cell.weight, 0);
  }
}
