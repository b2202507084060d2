const SHORT = Array.from({ length: 33 }, (_, length) => Array.from({ length }, (): unknown => undefined));

/**
 * An array of undefined. V8 notes where literals and `new Array` are called, and if the first objects from a place live
 * long, as those of the first cells do, it makes all later ones in the old generation. A copy has no such place.
 */
export function blanks<T>(length: number): (T | undefined)[] {
  return length < SHORT.length ? (SHORT[length]!.slice() as undefined[]) : new Array(length).fill(undefined);
}
