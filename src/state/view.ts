import type { Cell } from './cell.js';
import type { Draft, DraftOwner } from './draft.js';
import type { StateField } from './fields.js';
import type { Layout } from './layout.js';
import { ListDraft } from './list-draft.js';
import { MapDraft } from './map-draft.js';
import { AggregatingDraft, ValueDraft } from './value-draft.js';

type DraftClass = new (owner: DraftOwner, cell: Cell, slot: number, field: StateField) => Draft;

const DRAFTS: Record<StateField['kind'], DraftClass> = {
  value: ValueDraft,
  list: ListDraft,
  map: MapDraft,
  reducing: AggregatingDraft,
  aggregating: AggregatingDraft,
};

/** The object behind `ctx.state`. Its own names start with `$`, which no declared state may. */
export class StateView {
  readonly $drafts: (Draft | undefined)[];

  constructor(
    readonly $owner: DraftOwner,
    readonly $cell: Cell,
  ) {
    this.$drafts = new Array($cell.layout.declared.length);
  }
}

export type StateViewClass = typeof StateView;

/** A class with a getter for each declared name, so that an attempt pays only for the state it uses. */
export function viewClassOf(layout: Layout): StateViewClass {
  class OperatorState extends StateView {}
  layout.declared.forEach(({ name, slot, field }, index) => {
    const KindOfDraft = DRAFTS[field.kind];
    Object.defineProperty(OperatorState.prototype, name, {
      enumerable: true,
      get(this: StateView): Draft {
        this.$drafts[index] ??= new KindOfDraft(this.$owner, this.$cell, slot, field);
        return this.$drafts[index];
      },
    });
  });
  return OperatorState;
}

/** A cell's declared state as plain data. */
export function snapshotOf(cell: Cell): Record<string, unknown> {
  const reader: DraftOwner = { checkOpen: () => {}, checkWritable: () => {} };
  return Object.fromEntries(
    cell.layout.declared.map(({ name, slot, field }) => [
      name,
      new DRAFTS[field.kind](reader, cell, slot, field).snapshot(),
    ]),
  );
}
