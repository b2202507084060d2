// Tells a key that waits on purpose, for a resume or a rate limit, from one that waits because it fails or is slow.
import type { Rate } from '../actors/rate-limit.js';
import type { KeyCell } from '../engine/key-cell.js';
import { nextStartOf } from '../engine/rate-limits.js';
import type { KeyQueue } from './status.js';

/**
 * A key that has used this share of its own limit counts as limited while it runs, too. Otherwise its queue would seem
 * to be overload whenever it is looked at during an attempt.
 */
const NEAR_LIMIT = 0.8;
/** A wait for the job-wide limit that is shorter than this may be only the request for a reservation. */
const NOTICEABLE_WAIT_MS = 1000;
/** Keys run in bursts, so a limit that was seen to bind counts as binding for this long. */
const BINDS_FOR_MS = 15_000;

/** When each key was last seen at its own limit. */
const atOwnLimitAt = new WeakMap<KeyCell, number>();

/** What a stalled key waits for on purpose, if anything. `jobLimitBinds` says that of its step's `jobRateLimit`. */
export function deliberateWaitOf(cell: KeyCell, now: number, jobLimitBinds: boolean): KeyQueue['waitsFor'] {
  if (cell.wait || cell.damage) return undefined;
  if (cell.isPaused) return 'resume';
  const { runtime } = cell.host;
  if (!runtime.hasRateLimit) return undefined;
  const [failures = 0, at = now, , , verdict] = cell.retry ?? [];
  if (failures > 0 || verdict) return undefined;
  const { keyRate, jobRate } = runtime.operator.policy;
  // A key that waits for room under its step's concurrency is not held up by a rate limit.
  if (cell.queued && !runtime.hasRoom) return undefined;
  if (jobRate && (cell.queued || jobLimitBinds)) return 'rate-limit';
  if (!keyRate) return undefined;
  const nearly = { ...keyRate, max: Math.ceil(NEAR_LIMIT * keyRate.max) };
  if (at > now || (cell.loaded && nextStartOf(cell, nearly, now) > now)) atOwnLimitAt.set(cell, now);
  return now - (atOwnLimitAt.get(cell) ?? -Infinity) < BINDS_FOR_MS ? 'rate-limit' : undefined;
}

/** Remembers whether a step's `jobRateLimit` is what holds its keys up. No cell shows that while it runs. */
export class JobLimitWatch {
  /** The last two periods in which a key was found queued for the limit with old work. One may be chance. */
  private seenAt = [-Infinity, -Infinity];
  private last: { at: number; attempts: number } | undefined;

  constructor(private readonly rate: Rate | undefined) {}

  /** Ends a period. `attempts` is the step's running total on this worker, which may use up the limit by itself. */
  binds(attempts: number, now: number): boolean {
    const { rate, last } = this;
    if (!rate) return false;
    this.last = { at: now, attempts };
    const isAtLimit = last && attempts - last.attempts > (NEAR_LIMIT * rate.max * (now - last.at)) / rate.perMs;
    if (isAtLimit) this.seenAt = [now, now];
    return now - this.seenAt[0]! < BINDS_FOR_MS;
  }

  /** Takes note of a rate-limited key whose first message or timer has waited since `since`. */
  see(cell: KeyCell, since: number, now: number): void {
    if (cell.queued && now - since >= NOTICEABLE_WAIT_MS && this.seenAt[1] !== now)
      this.seenAt = [this.seenAt[1]!, now];
  }
}
