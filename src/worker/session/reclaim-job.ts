import { setTimeout as sleep } from 'node:timers/promises';
import { isSetupError } from '../../base/errors.js';
import type { UpgradePlanner } from '../../checkpoint/upgrade/upgrade-planner.js';
import { readWorkerCapabilities } from '../../checkpoint/upgrade/worker-capabilities.js';
import { Fenced } from '../../storage/redis/link.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/** How many lease periods the stored code may be without a worker. All of its workers may be about to rejoin. */
const WAIT_LEASES = 3;
/** The longest pause between two attempts to take the job back. */
const MAX_RETRY_MS = 300_000;

/**
 * Rolls an upgrade back. If newer code has changed the job and no worker runs that code any more, this ends the
 * session, so that the next one stores this worker's own definition of the job.
 */
export async function reclaimAbandonedJob(
  scope: SessionScope,
  control: Control,
  planner: UpgradePlanner,
): Promise<never> {
  const { capabilities, leaseMs, log, signal } = scope;
  if (!capabilities.all) {
    const part = capabilities.groups ? 'only the sources and sinks that are unchanged' : 'no key groups';
    log.warn(`Newer code has changed the job '${scope.plan.name}', so this worker runs ${part}.`);
  }
  for (let waitedMs = 0, reclaimAfterMs = WAIT_LEASES * leaseMs; ; ) {
    const pauseMs = Math.min(leaseMs, 1000);
    await sleep(pauseMs, undefined, { signal });
    const { code, sessions } = await readWorkerCapabilities(control.link, capabilities.code);
    const hasWorker = code === capabilities.code || [...sessions.values()].some((can) => can.code === code);
    waitedMs = hasWorker ? 0 : waitedMs + pauseMs;
    if (hasWorker) reclaimAfterMs = WAIT_LEASES * leaseMs;
    if (waitedMs <= reclaimAfterMs || control.leaving) continue;
    try {
      await planner.reclaim(control.shards);
    } catch (error) {
      if (!isSetupError(error)) throw error;
      log.error(`No worker runs the job's newest code, and this one cannot take its place. ${error.message}`);
      reclaimAfterMs = waitedMs + Math.min(waitedMs, MAX_RETRY_MS);
      continue;
    }
    if (!control.leaving) throw new Fenced('no worker runs the newer code any more, and its own takes over');
  }
}
