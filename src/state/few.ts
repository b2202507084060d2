import type { MapKey } from './fields.js';

/** Up to so many entries, looking at each is quicker than making and asking a `Map`. */
export const FEW = 8;

/** Compares keys as a `Map` does. */
export function isSameKey(first: MapKey | null, second: MapKey): boolean {
  return first === second || (Number.isNaN(second) && Number.isNaN(first));
}
