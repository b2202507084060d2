import { setTimeout as sleep } from 'node:timers/promises';
import { SetupError } from '../../base/errors.js';
import { RECOVERY_LEASE_MS } from '../../storage/redis/generation.js';
import type { Inspected } from '../../storage/redis/record.js';

const LOOK_AGAIN_MS = 100;
/** A worker that was killed a moment ago still has its lease, and so does its recovery. */
const PATIENCE_MS = RECOVERY_LEASE_MS + 500;

/** Whether some worker's recovery has lately given a sign of life. */
export function isRecovering({ status, now, restoredAt }: Inspected<'status' | 'restoredAt'>): boolean {
  return (status === 'restoring' || status === 'checking') && now - restoredAt <= RECOVERY_LEASE_MS;
}

export function beforeNextLook(signal: AbortSignal): Promise<void> {
  return sleep(LOOK_AGAIN_MS, undefined, { signal });
}

/** Tells workers that are gone from those that run, by waiting the former out. Times are Redis's. */
export class LivenessCheck {
  private first: Inspected<never> | undefined;

  /** Call it each time that the job is found in use. Once waiting is no use, it throws `refusal`. */
  check(seen: Inspected<never>, refusal: string): void {
    this.first ??= seen;
    if (seen.now - this.first.now <= PATIENCE_MS) return;
    if (seen.workers === 0 || seen.leasedUntil !== this.first.leasedUntil) throw new SetupError(refusal);
    const seconds = Math.ceil((seen.leasedUntil - seen.now) / 1000);
    throw new SetupError(
      `${refusal} None has given a sign of life just now: if they were killed, try again in ${seconds} s, when their leases have ended.`,
    );
  }
}
