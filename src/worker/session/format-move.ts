import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { FORMAT } from '../../base/encoding/format.js';
import type { UpgradePlanner } from '../../checkpoint/upgrade/upgrade-planner.js';
import { commonFormat } from '../../checkpoint/upgrade/worker-capabilities.js';
import { Fenced } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/**
 * How many lease periods must pass without an older worker. After a failover or a crash, one may be about to rejoin.
 */
const WAIT_LEASES = 3;
const CHECK_EVERY_MS = 250;

/**
 * Ends the session once all workers read a newer format than the job's. The next recovery then moves the job to it in
 * a new generation, which ends every other session too, so that no two formats are ever written side by side.
 */
export async function moveFormatWhenAble(
  scope: SessionScope,
  control: Control,
  planner: UpgradePlanner,
): Promise<void> {
  if (scope.format === FORMAT) return;
  const { leaseMs, signal } = scope;
  for (let agreed = scope.format, waitedMs = 0; ; waitedMs += CHECK_EVERY_MS) {
    await sleep(CHECK_EVERY_MS, undefined, { signal });
    const common = await commonFormat(control.link);
    if (common !== agreed) [agreed, waitedMs] = [common, 0];
    if (agreed <= scope.format || waitedMs < WAIT_LEASES * leaseMs || (await isStoppingOrSaving(control))) continue;
    if (await markStore(scope, agreed)) {
      planner.agreeOn(agreed);
      throw new Fenced(`all workers now read format ${agreed}`);
    }
    waitedMs = 0;
  }
}

async function isStoppingOrSaving(control: Control): Promise<boolean> {
  if (control.leaving || control.draining || control.isHalting) return true;
  return (await inspect(control.link, ['savepoint'])).savepoint !== '';
}

/**
 * Raises the format in the checkpoint store's marker, and returns whether the move can go ahead. This is done while the
 * job still runs, so that a store which is down or full delays only the move.
 */
async function markStore({ archive, instance, plan, log, signal }: SessionScope, format: number): Promise<boolean> {
  if (!archive) return true;
  try {
    const marker = await unlessAborted(archive.marker(), signal);
    if (marker?.instance !== instance) return false;
    if (marker.format < format) await unlessAborted(archive.mark({ instance, format }), signal);
    return true;
  } catch (error) {
    signal.throwIfAborted();
    log.warn(`The job '${plan.name}' cannot move to format ${format} yet: ${messageOf(error)}`);
    return false;
  }
}
