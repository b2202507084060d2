import { randomId } from '../base/random-id.js';
import { ROOT_CHARS } from '../dispatcher/lineage.js';

/** An instance that began from a savepoint has this much of the old instance and of the savepoint's id at its start. */
export const ORIGIN_CHARS: number = 2 * ROOT_CHARS;

/** Another instance in the place of `instance`, which still tells which savepoint the job began from. */
export function nextInstance(instance = ''): string {
  return instance.length > ORIGIN_CHARS ? instance.slice(0, ORIGIN_CHARS) + randomId(4) : randomId(6);
}
