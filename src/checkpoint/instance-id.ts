import { randomId } from '../base/random-id.js';
import { ROOT_CHARS } from '../dispatcher/lineage.js';

/**
 * The id of an instance that started from a savepoint begins with its origin, which has this many characters: the start
 * of the old instance's id, and then the savepoint's id.
 */
export const ORIGIN_CHARS: number = 2 * ROOT_CHARS;

/**
 * A new id to replace `instance`. It keeps the origin, if any, so it still tells which savepoint the job began from.
 */
export function nextInstance(instance = ''): string {
  return instance.length > ORIGIN_CHARS ? instance.slice(0, ORIGIN_CHARS) + randomId(4) : randomId(6);
}
