import { show } from '../describe.js';
import type { Copier } from '../encoding/storable.js';
import { TerminalError } from '../errors.js';
import { Draft, sizeOf } from './draft.js';
import type { MapKey, MapState } from './fields.js';
import type { Row } from './rows.js';

interface Entry {
  step: 'read' | 'written' | 'deleted';
  working: unknown;
}

const KEY_TYPES = ['string', 'number', 'bigint', 'boolean'];

export class MapDraft extends Draft implements MapState<MapKey, unknown> {
  private readonly touched = new Map<MapKey, Entry>();
  private cleared = false;
  private added = 0;

  get(key: MapKey): unknown {
    this.owner.checkOpen();
    const entry = this.touched.get(key);
    if (entry) return entry.working;
    const row = this.stored(key);
    if (!row) return undefined;
    const working = this.handOut(row.value);
    if (working !== row.value || this.field.refreshOnRead) this.touched.set(key, { step: 'read', working });
    return working;
  }

  set(key: MapKey, value: unknown): void {
    this.owner.checkWritable();
    if (!KEY_TYPES.includes(typeof key)) {
      const name = this.cell.layout.labels[this.slot];
      const message = `The state '${name}' takes text, numbers, bigints and booleans as keys, not ${show(key)}.`;
      throw new TerminalError(message, { code: 'unstorable' });
    }
    if (!this.has(key)) this.added++;
    this.touched.set(key, { step: 'written', working: value });
  }

  has(key: MapKey): boolean {
    this.owner.checkOpen();
    const entry = this.touched.get(key);
    return entry ? entry.step !== 'deleted' : this.stored(key) !== undefined;
  }

  delete(key: MapKey): boolean {
    this.owner.checkWritable();
    if (!this.has(key)) return false;
    this.added--;
    this.touched.set(key, { step: 'deleted', working: undefined });
    return true;
  }

  entries(): [MapKey, unknown][] {
    this.owner.checkOpen();
    const rows = this.cleared ? [] : this.cell.rows(this.slot).all();
    const keys = rows.map((row) => row.key!);
    for (const key of this.touched.keys()) if (!this.stored(key)) keys.push(key);
    return keys.filter((key) => this.has(key)).map((key) => [key, this.get(key)]);
  }

  size(): number {
    this.owner.checkOpen();
    return this.added + (this.cleared ? 0 : this.cell.rows(this.slot).size);
  }

  clear(): void {
    this.owner.checkWritable();
    this.touched.clear();
    this.added = 0;
    this.cleared = true;
  }

  snapshot(): unknown {
    return new Map(this.entries());
  }

  prepare(copier: Copier): number {
    let bytes = 0;
    for (const [key, entry] of this.touched) {
      if (entry.step === 'read' && this.changedInPlace(this.stored(key)!.value, entry.working)) entry.step = 'written';
      if (entry.step !== 'written') continue;
      this.takeIn(key, copier);
      bytes += copier.bytes;
      entry.working = this.takeIn(entry.working, copier);
      bytes += copier.bytes;
    }
    return bytes;
  }

  growth(): number {
    const changed = [...this.touched].filter(([, { step }]) => step !== 'read');
    const going = this.cleared ? this.cell.rows(this.slot).all() : changed.flatMap(([key]) => this.stored(key) ?? []);
    const coming = changed.flatMap(([key, { step, working }]) => (step === 'written' ? [key, working] : []));
    return sizeOf(coming) - sizeOf(going.flatMap(({ key, value }) => [key, value]));
  }

  apply(now: number): void {
    const rows = this.cell.rows(this.slot);
    if (this.cleared) rows.clear();
    for (const [key, { step, working }] of this.touched) {
      if (step === 'read' && !this.field.refreshOnRead) continue;
      const row = rows.find(key);
      if (row && step === 'written' && this.field.ttlMs === undefined) {
        rows.update(row, working);
        continue;
      }
      // A refreshed entry moves to the end, which keeps the rows in order of expiry.
      if (row) rows.remove(row);
      if (step !== 'deleted') rows.append(key, step === 'read' ? row!.value : working, this.stampAt(now));
    }
  }

  private stored(key: MapKey): Row | undefined {
    return this.cleared ? undefined : this.cell.rows(this.slot).find(key);
  }
}
