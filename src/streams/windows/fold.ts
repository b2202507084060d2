import { show } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { SetupError, TerminalError } from '../../base/errors.js';
import type { Aggregator } from '../../state/fields.js';
import type { HeldForm } from '../../state/outline.js';
import { checkPlainFunction } from '../pure.js';
import type { ShelfContext } from './shelf.js';

type Copying = Pick<ShelfContext, 'copy'>;

/**
 * An aggregator as windows run it. `Held` is stored as it is, so a fold never changes one in place and never returns
 * one that anything else holds. An empty window holds `undefined`.
 */
export interface Fold<Held = unknown> {
  /** Names the form of `Held`. It is stored. */
  readonly label: string;
  readonly form?: HeldForm;
  /** Whether merging leaves its arguments usable and the order of records does not matter, so windows can share. */
  readonly shareable: boolean;
  readonly mergeable: boolean;
  add(ctx: ShelfContext, held: Held | undefined, record: unknown): Held;
  /** The same, if it keeps nothing on the shelf. */
  addAlone?(ctx: Copying, held: Held | undefined, record: unknown): Held;
  merge(ctx: ShelfContext, first: Held, second: Held): Held;
  result(ctx: ShelfContext, held: Held): unknown;
  /** Frees what it keeps on the shelf. */
  drop(ctx: ShelfContext, held: Held): void;
}

/** The label of every fold whose `Held` is an accumulator of the user's own. */
export const USERS_ACCUMULATOR = 'an accumulator';

export type AnyAggregator = Aggregator<unknown, unknown, unknown>;

// By identity and not by a property, so that `{ ...count(), result }` runs its own functions.
const builtIn = new WeakMap<object, Fold>();

/** Gives a built-in aggregator a way to run in windows without its accumulator being copied. */
export function withFold<A extends object, Held>(aggregator: A, fold: Fold<Held>): A {
  builtIn.set(aggregator, fold);
  return Object.freeze(aggregator);
}

export function foldOf(aggregator: AnyAggregator): Fold {
  return builtIn.get(aggregator) ?? copyingFold(aggregator);
}

export function checkAggregator(aggregator: unknown, what: string): AnyAggregator {
  if (typeof aggregator !== 'object' || aggregator === null) {
    throw new SetupError(
      `${what} is ${show(aggregator)}, but it must be an aggregator such as count() or { create, add, result }.`,
    );
  }
  const checked = aggregator as AnyAggregator;
  for (const name of ['create', 'add', 'result', 'merge'] as const) {
    if (name !== 'merge' || checked.merge !== undefined) checkPlainFunction(checked[name], `${what}: its ${name}`);
  }
  return checked;
}

/** Users' functions may change an accumulator and then throw, so they only ever get a copy. */
function copyingFold(aggregator: AnyAggregator): Fold {
  const store = (ctx: Copying, accumulator: unknown): unknown => {
    if (accumulator !== undefined) return ctx.copy(accumulator, 'The accumulator');
    throw new TerminalError("The window's function returned undefined, but it must return the new accumulator.", {
      code: 'invalid-accumulator',
    });
  };
  const add = (ctx: Copying, held: unknown, record: unknown): unknown => {
    const accumulator = held === undefined ? ctx.copy(aggregator.create(), 'The accumulator') : clone(held);
    return store(ctx, aggregator.add(accumulator, record));
  };
  return {
    label: USERS_ACCUMULATOR,
    shareable: false,
    mergeable: aggregator.merge !== undefined,
    add,
    addAlone: add,
    merge: (ctx, first, second) => store(ctx, aggregator.merge!(clone(first), clone(second))),
    result: (_, held) => aggregator.result(clone(held)),
    drop() {},
  };
}
