import type { StateField, StateFields } from './fields.js';

export const TIMERS_SLOT = 0;
export const STASH_SLOT = 1;
export const RETRY_SLOT = 2;

/** Numbers an operator's pieces of state, so that a cell can keep them in an array. Storage uses the names. */
export class Layout {
  readonly names: string[] = ['$timers', '$stash', '$retry'];
  readonly declared: { name: string; slot: number; field: StateField }[];
  readonly expiring: { slot: number; ttlMs: number }[];

  constructor(
    readonly operator: string,
    fields: StateFields,
  ) {
    this.declared = Object.entries(fields).map(([name, field]) => ({ name, slot: this.slotOf(name), field }));
    this.expiring = this.declared.flatMap(({ slot, field: { ttlMs } }) => (ttlMs ? [{ slot, ttlMs }] : []));
  }

  /** A stored name that this code does not declare gets a slot as well, so its state is written back untouched. */
  slotOf(name: string): number {
    const slot = this.names.indexOf(name);
    return slot < 0 ? this.names.push(name) - 1 : slot;
  }
}
