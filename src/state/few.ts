import type { MapKey } from './fields.js';

/** Up to this many entries, a linear search is quicker than building and using a `Map`. */
export const FEW = 8;

/** Compares keys as a `Map` does. */
export function isSameKey(first: MapKey | null, second: MapKey): boolean {
  return first === second || (Number.isNaN(second) && Number.isNaN(first));
}
