import { MAX_NESTING } from '../limits.js';
import { kindOf } from './kind.js';

/** The size of a part is memoized from this many bytes up. Smaller parts are faster to measure again. */
const REMEMBER_FROM_BYTES = 256;

/**
 * A lower bound on the encoded size of a value that has not been checked yet. It copies nothing, and stops counting
 * once it is past `maxBytes`. That makes it safe for values that are small in memory and huge when written out: sparse
 * arrays, and parts that are referred to many times. It also stops at a cycle, which `Copier` then reports.
 */
export function leastBytes(value: unknown, maxBytes: number): number {
  const known = new Map<object, number>();
  const ancestors: object[] = [];
  let total = 0;

  /** `add` and `addParts` return false when counting should stop. */
  function add(part: unknown): boolean {
    total++;
    if (typeof part === 'string') total += part.length;
    else if (typeof part === 'bigint') total += (part.toString(16).length >> 1) - 1;
    else if (typeof part === 'object' && part !== null) {
      const before = total;
      const bytes = known.get(part);
      if (bytes === undefined) {
        if (ancestors.length > MAX_NESTING || ancestors.includes(part)) return false;
        ancestors.push(part);
        if (!addParts(part)) return false;
        ancestors.pop();
        if (total - before >= REMEMBER_FROM_BYTES) known.set(part, total - before);
      } else {
        total += bytes;
      }
    }
    return total <= maxBytes;
  }

  function addParts(whole: object): boolean {
    switch (kindOf(whole)) {
      case 'Array': {
        const items = whole as unknown[];
        if (total + items.length > maxBytes) {
          total += items.length;
          return false;
        }
        for (let at = 0; at < items.length; at++) if (!add(items[at])) return false;
        return true;
      }
      case 'Object':
        for (const name in whole) if (!add((whole as Record<string, unknown>)[name])) return false;
        return true;
      case 'Set':
        for (const item of whole as Set<unknown>) if (!add(item)) return false;
        return true;
      case 'Map':
        for (const [key, item] of whole as Map<unknown, unknown>) if (!add(key) || !add(item)) return false;
        return true;
      default:
        if (ArrayBuffer.isView(whole)) total += whole.byteLength;
        return true;
    }
  }

  add(value);
  return total;
}
