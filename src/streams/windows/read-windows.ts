import type { HeldForm, WindowsOutline } from '../../state/outline.js';
import { gridOf } from './grid.js';
import type { StoredWindow } from './open-window.js';
import { type Chain, type MemberSet, readChain, type StoredItem } from './shelf.js';

/** An open window, or a piece of time that overlapping windows share. */
export interface WindowReport {
  /** Its first instant, in epoch milliseconds. */
  start: number;
  /** The first instant after it. */
  end: number;
  /** Whether it is a piece of time that sliding windows share, and not a window. */
  isSlice: boolean;
  /** The result so far of a built-in aggregator, the accumulator of any other, or the records. */
  value: unknown;
}

type Items = ReadonlyMap<number, StoredItem>;

/** A key's windows in order of their start, from its state by name. */
export function readWindows({ grid: outline, form }: WindowsOutline, state: Record<string, unknown>): WindowReport[] {
  const items = (state.items ?? new Map()) as Items;
  const grid = outline && gridOf(outline);
  const stored = [...(((grid ? state.slices : state.windows) ?? []) as Map<number, unknown>)];
  return stored
    .sort((a, b) => a[0] - b[0])
    .map(([start, entry]) => {
      const [end, held] = grid
        ? [Math.min(grid.start(grid.lastAt(start) + 1), grid.end(grid.firstAt(start))), entry]
        : (entry as StoredWindow);
      return { start, end, isSlice: grid?.overlaps ?? false, value: readHeld(held, form, items) };
    });
}

function readHeld(held: unknown, form: HeldForm | undefined, items: Items): unknown {
  if (held === undefined || form === undefined) return held;
  if (form === 'average') return (held as number[])[0]! / (held as number[])[1]!;
  if (form === 'distinct') return (held as MemberSet)[2];
  if (form === 'records' || form === 'sided-records') {
    const records = readChain(items, held as Chain).map(({ record }) => record);
    if (form === 'records') return records;
    const side = (isLeft: boolean): unknown[] =>
      (records as [boolean, unknown][]).flatMap(([left, record]) => (left === isLeft ? [record] : []));
    return { left: side(true), right: side(false) };
  }
  if ('top' in form) {
    const best = readChain(items, (held as [Chain])[0]).sort((a, b) => b.mark - a.mark);
    return best.slice(0, form.top).map(({ record }) => record);
  }
  const flat = held as unknown[];
  const names = flat.filter((_, at) => at % 2 === 0) as string[];
  return Object.fromEntries(names.map((name, at) => [name, readHeld(flat[2 * at + 1], form.parts[name], items)]));
}
