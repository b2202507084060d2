import { show } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { TerminalError } from '../../base/errors.js';
import { wholeNumber } from '../../base/settings.js';
import type { Aggregator, MapKey } from '../../state/fields.js';
import type { HeldForm } from '../../state/outline.js';
import { checkPlainFunction } from '../pure.js';
import { withFold } from './fold.js';
import {
  append,
  type Chain,
  concat,
  dropChain,
  dropSet,
  type Item,
  include,
  itemsOf,
  keepOnly,
  type MemberSet,
  type ShelfContext,
  unite,
} from './shelf.js';

/** Counts records. */
export function count(): Aggregator<unknown, number, number> {
  return arithmetic('count()', { create: () => 0, add: (total) => total + 1, merge: plus, result: itself });
}

/** Adds up a number of each record. Anything but a finite number is refused. */
export function sum<T>(of: (record: T) => number): Aggregator<T, number, number>;
/** The same for records that are numbers themselves. */
export function sum(): Aggregator<number, number, number>;
export function sum<T>(of?: (record: T) => number): Aggregator<T, number, number> {
  const read = numberReader(of, 'sum()');
  return arithmetic('sum()', {
    create: () => 0,
    add: (total, record) => total + read(record),
    merge: plus,
    result: itself,
  });
}

/** The least number. Like `Math.min`, it is `Infinity` for no records. */
export function min<T>(of: (record: T) => number): Aggregator<T, number, number>;
/** The same for records that are numbers themselves. */
export function min(): Aggregator<number, number, number>;
export function min<T>(of?: (record: T) => number): Aggregator<T, number, number> {
  return extreme('min()', of, Math.min);
}

/** The greatest number. Like `Math.max`, it is `-Infinity` for no records. */
export function max<T>(of: (record: T) => number): Aggregator<T, number, number>;
/** The same for records that are numbers themselves. */
export function max(): Aggregator<number, number, number>;
export function max<T>(of?: (record: T) => number): Aggregator<T, number, number> {
  return extreme('max()', of, Math.max);
}

/** The arithmetic mean, which is `NaN` for no records. */
export function average<T>(of: (record: T) => number): Aggregator<T, unknown, number>;
/** The same for records that are numbers themselves. */
export function average(): Aggregator<number, unknown, number>;
export function average<T>(of?: (record: T) => number): Aggregator<T, unknown, number> {
  const read = numberReader(of, 'average()');
  return arithmetic<T, [total: number, count: number]>(
    'average()',
    {
      create: () => [0, 0],
      add: (held, record) => [held[0] + read(record), held[1] + 1],
      merge: (first, second) => [first[0] + second[0], first[1] + second[1]],
      result: (held) => held[0] / held[1],
    },
    'average',
  );
}

/** The exact number of different values: text, numbers, bigints or booleans. `1` and `'1'` differ. */
export function distinctCount<T>(of: (record: T) => MapKey): Aggregator<T, unknown, number>;
/** The same for records that are values themselves. */
export function distinctCount(): Aggregator<MapKey, unknown, number>;
export function distinctCount<T>(of?: (record: T) => MapKey): Aggregator<T, unknown, number> {
  const select = selector(of, 'distinctCount()');
  const read = (record: T): string => {
    const value = select(record);
    if (typeof value === 'string' && value.isWellFormed()) return `s${value}`;
    if (typeof value === 'number' && !Number.isNaN(value)) return `n${value}`;
    if (typeof value === 'bigint' || typeof value === 'boolean') return `b${value}`;
    throw refusal('distinctCount()', value, 'well-formed text, a number, a bigint or a boolean');
  };
  const aggregator: Aggregator<T, Set<string>, number> = {
    create: () => new Set(),
    add: (members, record) => members.add(read(record)),
    merge: (first, second) => new Set([...first, ...second]),
    result: (members) => members.size,
  };
  return withFold<typeof aggregator, MemberSet>(aggregator, {
    label: 'distinctCount()',
    form: 'distinct',
    shareable: false,
    mergeable: true,
    add: (ctx, set, record) => include(ctx, set, read(record as T)),
    merge: unite,
    result: (_, set) => set[2],
    drop: dropSet,
  });
}

/** Records that may be among the best, and the score that a newcomer must beat. */
type Candidates = readonly [chain: Chain, bar: number];

/** The `n` records with the highest score, best first. Of equal scores, the one that arrived first wins. */
export function topN<T>(n: number, by: (record: T) => number): Aggregator<T, unknown, T[]>;
/** The same for records that are numbers themselves. */
export function topN(n: number): Aggregator<number, unknown, number[]>;
export function topN<T>(n: number, by?: (record: T) => number): Aggregator<T, unknown, T[]> {
  wholeNumber(n, 'The n of topN()', 1);
  const scoreOf = numberReader(by, 'topN()');
  const aggregator: Aggregator<T, [score: number, record: T][], T[]> = {
    create: () => [],
    add(best, record) {
      const score = scoreOf(record);
      best.splice(best.findLastIndex(([other]) => other >= score) + 1, 0, [score, record]);
      if (best.length > n) best.pop();
      return best;
    },
    merge: (first, second) => [...first, ...second].sort((a, b) => b[0] - a[0]).slice(0, n),
    result: (best) => best.map(([, record]) => record),
  };
  const bestOf = (items: Item[]): Item[] => items.toSorted((a, b) => b.mark - a.mark).slice(0, n);
  // Sorting only once there are twice as many as needed spreads its cost over n records.
  const pruned = (ctx: ShelfContext, chain: Chain, bar: number): Candidates => {
    if (chain[2] < 2 * n) return [chain, bar];
    const items = itemsOf(ctx, chain);
    const best = bestOf(items);
    const kept = new Set(best);
    return [keepOnly(ctx, items, (index) => kept.has(items[index]!))!, best[n - 1]!.mark];
  };
  return withFold<typeof aggregator, Candidates>(aggregator, {
    label: `topN(${n})`,
    form: { top: n },
    shareable: false,
    mergeable: true,
    add(ctx, held, record) {
      const score = scoreOf(record as T);
      if (held && score <= held[1]) return held;
      return pruned(ctx, append(ctx, held?.[0], score, clone(record)), held ? held[1] : -Infinity);
    },
    merge: (ctx, first, second) => pruned(ctx, concat(ctx, first[0], second[0]), Math.max(first[1], second[1])),
    result: (ctx, [chain]) => bestOf(itemsOf(ctx, chain)).map((item) => item.record),
    drop: (ctx, [chain]) => dropChain(ctx, chain),
  });
}

const plus = (first: number, second: number): number => first + second;
const itself = <T>(value: T): T => value;

/** For aggregators whose functions return new, small accumulators and take records in any order. */
function arithmetic<T, Held>(
  label: string,
  aggregator: Required<Aggregator<T, Held, number>>,
  form?: HeldForm,
): Aggregator<T, Held, number> {
  const { create, add, merge, result } = aggregator;
  const addAlone = (_: unknown, held: Held | undefined, record: unknown): Held => add(held ?? create(), record as T);
  return withFold<typeof aggregator, Held>(aggregator, {
    label,
    form,
    shareable: true,
    mergeable: true,
    add: addAlone,
    addAlone,
    merge: (_, first, second) => merge(first, second),
    result: (_, held) => result(held),
    drop() {},
  });
}

function extreme<T>(
  label: string,
  of: ((record: T) => number) | undefined,
  pick: typeof Math.min,
): Aggregator<T, number, number> {
  const read = numberReader(of, label);
  return arithmetic(label, {
    create: () => pick(),
    add: (held, record) => pick(held, read(record)),
    merge: (first, second) => pick(first, second),
    result: itself,
  });
}

function selector<T>(of: ((record: T) => unknown) | undefined, owner: string): (record: T) => unknown {
  return of === undefined ? itself : checkPlainFunction(of, `The function given to ${owner}`);
}

function numberReader<T>(of: ((record: T) => number) | undefined, owner: string): (record: T) => number {
  const select = selector(of, owner);
  return (record) => {
    const value = select(record);
    // Adding zero turns a negative zero, which cannot be stored, into the plain one.
    if (Number.isFinite(value)) return (value as number) + 0;
    throw refusal(owner, value, 'a finite number');
  };
}

function refusal(owner: string, value: unknown, wanted: string): TerminalError {
  return new TerminalError(`${owner} got ${show(value)}, but it needs ${wanted}.`, { code: 'invalid-value' });
}
