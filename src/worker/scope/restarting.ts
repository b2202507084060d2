import { setTimeout as sleep } from 'node:timers/promises';
import type { Backoff } from '../../actors/policy.js';
import { MAX_TIMEOUT_MS } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { isSetupError, safeError } from '../../base/errors.js';
import { InvariantError } from '../../base/invariants.js';
import { Fenced } from '../../storage/redis/link.js';
import type { WorkerScope } from './scope.js';

/** Work that ran for this long before it failed counts as failing for the first time. */
const HEALTHY_AFTER_MS = 30_000;

/**
 * Runs work that talks to an outside system until it succeeds, by the job's restart strategy or the part's `own`. Only
 * errors that waiting cannot cure get through, and the last one that the strategy allows.
 */
export async function restarting<T>(
  what: string,
  { plan, log }: Pick<WorkerScope, 'plan' | 'log'>,
  signal: AbortSignal,
  work: () => Promise<T>,
  own?: Backoff,
): Promise<T> {
  const strategy = own ?? plan.restart;
  for (let failures = 1; ; failures++) {
    const startedAt = performance.now();
    try {
      return await work();
    } catch (thrown) {
      const error = safeError(thrown);
      if (error instanceof InvariantError) throw error;
      signal.throwIfAborted();
      if (isSetupError(error) || error instanceof Fenced) throw error;
      if (performance.now() - startedAt > HEALTHY_AFTER_MS) failures = 1;
      if (failures >= strategy.attempts) {
        const times = failures === 1 ? 'once' : `${failures} times in a row`;
        throw new Error(`${what} has failed ${times}, which is all that restart.attempts allows: ${messageOf(error)}`, {
          cause: error,
        });
      }
      const delayMs = Math.min(strategy.delayMs(failures, Math.random()), MAX_TIMEOUT_MS);
      log.warn(`${what} failed, and is tried again in ${delayMs} ms: ${messageOf(error)}`);
      await sleep(delayMs, undefined, { signal }).catch(() => signal.throwIfAborted());
    }
  }
}
