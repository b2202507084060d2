import { show } from '../../describe.js';
import { clone } from '../../encoding/storable.js';
import { SetupError, TerminalError } from '../../errors.js';
import { checkFunction } from '../../settings.js';
import type { Aggregator } from '../../state/fields.js';
import type { HeldForm } from '../../state/outline.js';
import type { ShelfContext } from './shelf.js';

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
  merge(ctx: ShelfContext, first: Held, second: Held): Held;
  result(ctx: ShelfContext, held: Held): unknown;
  /** Frees what it keeps on the shelf. */
  drop(ctx: ShelfContext, held: Held): void;
}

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

/** Windows call users' functions in the middle of a change to their state, which cannot wait. */
export function checkPlainFunction<F>(apply: F, what: string): F {
  if (!/^(Async|Generator)/.test((checkFunction(apply, what) as object).constructor.name)) return apply;
  throw new SetupError(
    `${what} must return its value at once: it can be neither async nor a generator. Follow the window with mapAsync() or flatMap().`,
  );
}

/** Users' functions may change an accumulator and then throw, so they only ever get a copy. */
function copyingFold(aggregator: AnyAggregator): Fold {
  const store = (ctx: ShelfContext, accumulator: unknown): unknown => {
    if (accumulator !== undefined) return ctx.copy(accumulator, 'The accumulator');
    throw new TerminalError("The window's function returned undefined, but it must return the new accumulator.", {
      code: 'invalid-accumulator',
    });
  };
  return {
    label: 'an accumulator',
    shareable: false,
    mergeable: aggregator.merge !== undefined,
    add(ctx, held, record) {
      const accumulator = held === undefined ? ctx.copy(aggregator.create(), 'The accumulator') : clone(held);
      return store(ctx, aggregator.add(accumulator, record));
    },
    merge: (ctx, first, second) => store(ctx, aggregator.merge!(clone(first), clone(second))),
    result: (_, held) => aggregator.result(clone(held)),
    drop() {},
  };
}
