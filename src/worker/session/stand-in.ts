import { setTimeout as sleep } from 'node:timers/promises';
import { isSetupError } from '../../base/errors.js';
import type { UpgradePlanner } from '../../checkpoint/upgrade/upgrade-planner.js';
import { readWorkerCapabilities } from '../../checkpoint/upgrade/worker-capabilities.js';
import { Fenced } from '../../storage/redis/link.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/** For how many leases the stored code may be without a worker. All of its workers may just be joining again. */
const PATIENCE_LEASES = 3;
const MAX_PATIENCE_MS = 300_000;

/** Ends the session, so that this worker's code takes the job back, once no worker runs the stored definition. */
export async function standIn(scope: SessionScope, control: Control, succession: UpgradePlanner): Promise<never> {
  const { abilities, leaseMs, log, signal } = scope;
  if (!abilities.all) {
    const part = abilities.groups ? 'only the sources and sinks that are unchanged' : 'no key groups';
    log.warn(`Newer code has changed the job '${scope.plan.name}', so this worker runs ${part}.`);
  }
  for (let waitedMs = 0, patienceMs = PATIENCE_LEASES * leaseMs; ; ) {
    const pauseMs = Math.min(leaseMs, 1000);
    await sleep(pauseMs, undefined, { signal });
    const { code, sessions } = await readWorkerCapabilities(control.link, abilities.code);
    const isRun = code === abilities.code || [...sessions.values()].some((can) => can.code === code);
    waitedMs = isRun ? 0 : waitedMs + pauseMs;
    if (isRun) patienceMs = PATIENCE_LEASES * leaseMs;
    if (waitedMs <= patienceMs || control.leaving) continue;
    try {
      await succession.reclaim(control.shards);
    } catch (error) {
      if (!isSetupError(error)) throw error;
      log.error(`No worker runs the job's newest code, and this one cannot take its place. ${error.message}`);
      patienceMs = waitedMs + Math.min(waitedMs, MAX_PATIENCE_MS);
      continue;
    }
    if (!control.leaving) throw new Fenced('no worker runs the newer code any more, and its own takes over');
  }
}
