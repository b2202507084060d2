import { TerminalError } from '../errors.js';
import type { Cell } from './cell.js';
import type { Draft, DraftOwner } from './draft.js';
import type { Declared, Layout } from './layout.js';
import { ListDraft } from './list-draft.js';
import { MapDraft } from './map-draft.js';
import { AggregatingDraft, ValueDraft } from './value-draft.js';

/** The object behind `ctx.state`. Its own names start with `$`, which no declared state may. */
export interface StateView {
  /** The newest of the drafts that have been asked for. */
  $draft: Draft | undefined;
  readonly $owner: DraftOwner;
  readonly $cell: Cell;
}

export type StateViewClass = new (owner: DraftOwner, cell: Cell) => StateView;

/** A class with a getter for each declared name, so that an attempt pays only for the state it uses. */
export function viewClassOf(layout: Layout): StateViewClass {
  class OperatorState implements StateView {
    $draft: Draft | undefined;

    constructor(
      readonly $owner: DraftOwner,
      readonly $cell: Cell,
    ) {}
  }
  for (const declared of layout.declared) {
    Object.defineProperty(OperatorState.prototype, declared.name, {
      enumerable: true,
      get(this: StateView): Draft {
        const newest = this.$draft;
        for (let draft = newest; draft; draft = draft.previous) if (draft.declared === declared) return draft;
        this.$draft = draftOf(this.$owner, this.$cell, declared, newest);
        return this.$draft;
      },
      // Without a setter, code that is not in strict mode would lose the assignment in silence.
      set(): never {
        const method = declared.field.kind === 'value' || declared.field.kind === 'map' ? 'set' : 'add';
        const message = `The state '${declared.name}' cannot be assigned to: call ctx.state.${declared.name}.${method}().`;
        throw new TerminalError(message, { code: 'invalid-state' });
      },
    });
  }
  return OperatorState;
}

function draftOf(owner: DraftOwner, cell: Cell, declared: Declared, previous?: Draft): Draft {
  switch (declared.field.kind) {
    case 'value':
      return new ValueDraft(owner, cell, declared, previous);
    case 'map':
      return new MapDraft(owner, cell, declared, previous);
    case 'list':
      return new ListDraft(owner, cell, declared, previous);
    default:
      return new AggregatingDraft(owner, cell, declared, previous);
  }
}

/** A cell's declared state as plain data. */
export function snapshotOf(cell: Cell): Record<string, unknown> {
  const reader: DraftOwner = { checkOpen: () => {}, checkWritable: () => {} };
  return Object.fromEntries(cell.layout.declared.map((each) => [each.name, draftOf(reader, cell, each).snapshot()]));
}
