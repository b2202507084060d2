import { type InspectOptions, inspect } from 'node:util';
import { blanks } from '../encoding/blanks.js';
import { jsonFormOf } from '../encoding/json-text.js';
import { objectMakerOf } from '../encoding/shapes.js';
import { TerminalError } from '../errors.js';
import type { Cell } from './cell.js';
import type { Draft, DraftOwner } from './draft.js';
import type { Declared, Layout } from './layout.js';
import { ListDraft } from './list-draft.js';
import { MapDraft } from './map-draft.js';
import { AggregatingDraft, ValueDraft } from './value-draft.js';

/**
 * The drafts of one attempt. Built-in operators use it as their `ctx.state`, so its own names start with `$`, which no
 * declared state may.
 */
export interface StateView {
  /** The newest of the drafts that have been asked for. */
  $draft: Draft | undefined;
  readonly $owner: DraftOwner;
  readonly $cell: Cell;
  /**
   * The `ctx.state` of a user's handler: a plain object with a draft for each declared name, so that it can be listed,
   * spread and printed. A Proxy, or getters on each object, would take longer than making the drafts does.
   */
  $handles(): Record<string, unknown>;
}

export type StateViewClass = new (owner: DraftOwner, cell: Cell) => StateView;

/** A class with a getter for each declared name, so that a built-in operator pays only for the state it uses. */
export function viewClassOf(layout: Layout): StateViewClass {
  const makeHandles = objectMakerOf(layout.declared.map(({ name }) => name));
  class OperatorState implements StateView {
    $draft: Draft | undefined;

    constructor(
      readonly $owner: DraftOwner,
      readonly $cell: Cell,
    ) {}

    $handles(): Record<string, unknown> {
      const { declared } = layout;
      const drafts = blanks<Draft>(declared.length);
      for (let at = 0; at < declared.length; at++) {
        this.$draft = draftOf(this.$owner, this.$cell, declared[at]!, this.$draft);
        drafts[at] = this.$draft;
      }
      return makeHandles(drafts);
    }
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
    });
  }
  return OperatorState;
}

/** The error for a handler that has replaced one of its `handles`, whose write would otherwise be lost in silence. */
export function assignmentErrorOf(view: StateView, handles: Record<string, unknown>): TerminalError | undefined {
  for (let draft = view.$draft; draft; draft = draft.previous) {
    const { name, field } = draft.declared;
    if (handles[name] === draft) continue;
    const method = field.kind === 'value' || field.kind === 'map' ? 'set' : 'add';
    const message = `The state '${name}' cannot be assigned to: call ctx.state.${name}.${method}().`;
    return new TerminalError(message, { code: 'invalid-state' });
  }
  return undefined;
}

// `JSON.stringify` and `console.log` give what a draft holds, and not the engine's objects behind it.
for (const { prototype } of [ValueDraft, ListDraft, MapDraft]) {
  Object.defineProperties(prototype, { toJSON: { value: draftToJson }, [inspect.custom]: { value: showDraft } });
}

function draftToJson(this: Draft): unknown {
  const held = this.snapshot();
  return held instanceof Map ? jsonFormOf(held) : held;
}

function showDraft(this: Draft, depth: number, options: InspectOptions): string {
  const { kind } = this.declared.field;
  try {
    return `${kind}(${inspect(this.snapshot(), { ...options, depth })})`;
  } catch {
    // Its handler has returned, so it can no longer be read.
    return `${kind}(…)`;
  }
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
