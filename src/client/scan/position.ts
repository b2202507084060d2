import { murmur3 } from '../../dispatcher/key-group.js';

/** A place in a scan's order: past all earlier key groups, and past the keys of `group` up to and including `rank`. */
export interface Place {
  readonly group: number;
  readonly rank: number;
}

/** A place, with the number of key groups for which it holds. */
export interface ScanPosition extends Place {
  readonly keyGroups: number;
}

/** The place before all keys of a group. */
export const startOf = (group: number): Place => ({ group, rank: -1 });

/** The place before all keys. */
export const START: Place = startOf(0);

/** A 52-bit hash, which orders the keys of a group. Workers of different releases share cursors, so it must not change. */
export function rankOf(key: string): number {
  let [high, low] = [0, 1];
  for (let at = 0; at < key.length; at++) {
    const unit = key.charCodeAt(at);
    high = murmur3(unit, high);
    low = murmur3(unit, low);
  }
  return (high >>> 12) * 2 ** 32 + (low >>> 0);
}

/** A position as text for a URL. It holds nothing of a key. */
export function cursorOf({ keyGroups, group, rank }: ScanPosition): string {
  return `${keyGroups}.${group}.${rank + 1}`;
}

/** The inverse of `cursorOf`. Throws for any other text. */
export function parseCursor(cursor: string): ScanPosition {
  const [, keyGroups = 0, group = 0, next = 0] = (/^(\d{1,6})\.(\d{1,6})\.(\d{1,16})$/.exec(cursor) ?? []).map(Number);
  if (group >= keyGroups) throw new Error('The cursor is not the next of an earlier page.');
  return { keyGroups, group, rank: next - 1 };
}
