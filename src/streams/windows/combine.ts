import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import type { Aggregator } from '../../state/fields.js';
import { checkAggregator, type Fold, foldOf, withFold } from './fold.js';

/** Each part's name and accumulator in turn. It is stored, so parts can be added or reordered while windows are open. */
type Accumulators = unknown[];

/** Runs several aggregators at once: `combine({ edits: count(), added: sum((e) => e.added) })`. */
export function combine<T, Results extends Record<string, unknown>>(
  parts: { [Name in keyof Results]: Aggregator<T, unknown, Results[Name]> },
): Aggregator<T, unknown, Results> {
  const names = typeof parts === 'object' && parts !== null && !Array.isArray(parts) ? Object.keys(parts) : [];
  if (names.length === 0 || typeof parts.create === 'function') {
    throw new SetupError(`combine() takes aggregators by name, such as { total: count() }, not ${show(parts)}.`);
  }
  const aggregators = names.map((name) => checkAggregator(parts[name], `The part '${name}' of combine()`));
  const folds = aggregators.map(foldOf);
  const mergeable = folds.every((fold) => fold.mergeable);

  const partOf = (held: Accumulators, at: number): unknown => {
    if (held[2 * at] === names[at]) return held[2 * at + 1];
    const moved = held.findIndex((name, index) => index % 2 === 0 && name === names[at]);
    return moved < 0 ? undefined : held[moved + 1];
  };
  const accumulatorOf = (held: Accumulators, at: number): unknown => {
    const part = partOf(held, at);
    return part === undefined ? aggregators[at]!.create() : part;
  };
  const together = (partAt: (at: number) => unknown): Accumulators => {
    const held = new Array<unknown>(2 * names.length);
    for (let at = 0; at < names.length; at++) {
      held[2 * at] = names[at];
      held[2 * at + 1] = partAt(at);
    }
    return held;
  };
  const named = (resultAt: (at: number) => unknown): Results => {
    const results: Record<string, unknown> = {};
    for (let at = 0; at < names.length; at++) results[names[at]!] = resultAt(at);
    return results as Results;
  };

  const aggregator: Aggregator<T, Accumulators, Results> = {
    create: () => [],
    add: (held, record) => together((at) => aggregators[at]!.add(accumulatorOf(held, at), record)),
    result: (held) => named((at) => aggregators[at]!.result(accumulatorOf(held, at))),
  };
  if (mergeable) {
    aggregator.merge = (first, second) =>
      together((at) => aggregators[at]!.merge!(accumulatorOf(first, at), accumulatorOf(second, at)));
  }
  const add: Fold<Accumulators>['add'] = (ctx, held, record) => {
    const added = new Array<unknown>(2 * names.length);
    for (let at = 0; at < names.length; at++) {
      added[2 * at] = names[at];
      added[2 * at + 1] = folds[at]!.add(ctx, held && partOf(held, at), record);
    }
    return added;
  };
  return withFold<typeof aggregator, Accumulators>(aggregator, {
    label: 'combine()',
    form: { parts: Object.fromEntries(names.map((name, at) => [name, folds[at]!.form])) },
    shareable: folds.every((fold) => fold.shareable),
    mergeable,
    add,
    // Parts that keep nothing on the shelf use no more of the context than `addAlone` is given.
    addAlone: folds.every((fold) => fold.addAlone) ? (add as Fold<Accumulators>['addAlone']) : undefined,
    merge: (ctx, first, second) =>
      together((at) => {
        const [a, b] = [partOf(first, at), partOf(second, at)];
        return a === undefined ? b : b === undefined ? a : folds[at]!.merge(ctx, a, b);
      }),
    result: (ctx, held) =>
      named((at) => {
        const part = partOf(held, at);
        return part === undefined ? aggregators[at]!.result(aggregators[at]!.create()) : folds[at]!.result(ctx, part);
      }),
    drop(ctx, held) {
      for (const [at, fold] of folds.entries()) {
        const part = partOf(held, at);
        if (part !== undefined) fold.drop(ctx, part);
      }
    },
  });
}
