import type { Copier } from '../base/encoding/storable.js';
import { MAX_MESSAGE_BYTES } from '../base/limits.js';
import type { Cell } from './cell.js';
import { changedInPlace, copyIn, copyOut, type Draft, type DraftOwner, sizeOf, stampAt } from './draft.js';
import type { ListState } from './fields.js';
import type { Declared } from './layout.js';
import type { Row } from './rows.js';

export class ListDraft implements Draft, ListState<unknown> {
  private added: unknown[] = [];
  private cleared = false;
  private read: { row: Row; working: unknown; changed: boolean }[] | undefined;

  constructor(
    private readonly owner: DraftOwner,
    private readonly cell: Cell,
    readonly declared: Declared,
    readonly previous: Draft | undefined,
  ) {}

  add(item: unknown): void {
    this.owner.checkWritable();
    this.added.push(item);
  }

  values(): unknown[] {
    this.owner.checkOpen();
    if (this.cleared) return [...this.added];
    this.read ??= this.cell
      .rows(this.declared.slot)
      .all()
      .map((row) => ({ row, working: copyOut(this.declared, row.value), changed: false }));
    return [...this.read.map((item) => item.working), ...this.added];
  }

  size(): number {
    this.owner.checkOpen();
    return this.added.length + (this.cleared ? 0 : this.cell.rows(this.declared.slot).size);
  }

  clear(): void {
    this.owner.checkWritable();
    this.added = [];
    this.read = undefined;
    this.cleared = true;
  }

  snapshot(): unknown {
    return this.values();
  }

  prepare(copier: Copier): number {
    if (this.isUnused) return 0;
    let bytes = 0;
    const checked = (working: unknown): unknown => {
      const copy = copyIn(this.declared, working, copier);
      if (bytes <= MAX_MESSAGE_BYTES && bytes + copier.bytes > MAX_MESSAGE_BYTES) {
        this.owner.checkSize?.([...this.added, ...(this.read ?? []).map((item) => item.working)]);
      }
      bytes += copier.bytes;
      return copy;
    };
    for (const item of this.read ?? []) {
      item.changed = changedInPlace(item.row.value, item.working);
      if (item.changed) item.working = checked(item.working);
    }
    this.added = this.added.map(checked);
    return bytes;
  }

  growth(): number {
    const changed = this.read?.filter((item) => item.changed) ?? [];
    const going = this.cleared ? this.cell.rows(this.declared.slot).all() : changed.map(({ row }) => row);
    return sizeOf([...this.added, ...changed.map(({ working }) => working)]) - sizeOf(going.map(({ value }) => value));
  }

  apply(now: number): void {
    if (this.isUnused) return;
    const rows = this.cell.rows(this.declared.slot);
    if (this.cleared) rows.clear();
    for (const { row, working, changed } of this.read ?? []) {
      if (this.declared.field.refreshOnRead) row.stamp = now;
      if (changed || this.declared.field.refreshOnRead) rows.update(row, changed ? working : row.value);
    }
    for (const item of this.added) rows.append(null, item, stampAt(this.declared, now));
  }

  private get isUnused(): boolean {
    return this.read === undefined && this.added.length === 0 && !this.cleared;
  }
}
