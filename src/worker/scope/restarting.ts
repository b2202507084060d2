import { setTimeout as sleep } from 'node:timers/promises';
import type { Backoff } from '../../actors/policy.js';
import { MAX_TIMEOUT_MS } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { isSetupError, safeError } from '../../base/errors.js';
import { InvariantError } from '../../base/invariants.js';
import { Fenced } from '../../storage/redis/link.js';
import type { WorkerScope } from './scope.js';

/** If work ran for this long before it failed, the count of consecutive failures starts again. */
const HEALTHY_AFTER_MS = 30_000;

/**
 * Runs work that talks to an outside system, and retries it with backoff until it succeeds. `override`, a connector's
 * own restart strategy, replaces the job's. Throws once the strategy's attempts are used up, and at once on an abort or
 * an error that a retry cannot cure: a setup error, a broken invariant or `Fenced`.
 */
export async function restarting<T>(
  what: string,
  { plan, log }: Pick<WorkerScope, 'plan' | 'log'>,
  signal: AbortSignal,
  work: () => Promise<T>,
  override?: Backoff,
): Promise<T> {
  const strategy = override ?? plan.restart;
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
