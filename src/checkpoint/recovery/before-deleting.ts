import { messageOf } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { Fenced } from '../../storage/redis/link.js';
import type { RefillSetup } from './refill.js';

/**
 * Runs every check that could refuse a start which replaces the job's state. Call it before fencing the home shard,
 * since fencing it for a restore already gives up whatever Redis holds beyond the last checkpoint.
 */
export function checkBeforeReplacing(setup: RefillSetup, checkConnectors: () => Promise<void>): Promise<void> {
  return sayingNothingIsDeleted(async () => {
    // Connecting to a shard checks its server and this user's permissions there.
    await Promise.all((await setup.tagsFor(setup.shards)).slice(1).map(setup.linkTo));
    await setup.archive?.checkWritable();
    await checkConnectors();
  });
}

/** Runs checks that precede a deletion. If one fails, "Nothing has been deleted." is appended to its error. */
export async function sayingNothingIsDeleted(check: () => Promise<void>): Promise<void> {
  try {
    await check();
  } catch (error) {
    if (error instanceof Fenced) throw error;
    const cause = isSetupError(error) ? (error as Error).cause : error;
    throw new SetupError(`${messageOf(error).replace(/\.?$/, '.')} Nothing has been deleted.`, { cause });
  }
}
