import type { CodeWait } from '../../actors/missing-code.js';
import type { Logger } from '../../base/log/log.js';
import type { DamageWait } from '../../engine/executor.js';

const REPEAT_AFTER_MS = 60_000;
/** How many damaged keys are logged by name in each such period. */
const MAX_DAMAGED_KEYS = 100;

/**
 * Returns the engine's `onWait` callback, which logs why keys are stalled. Each damaged key is named, up to a limit.
 * Missing code or a failing migration is logged once a minute, however many keys it stalls.
 */
export function waitLog(log: Logger): (operator: string, wait: CodeWait | DamageWait) => void {
  const loggedAt = new Map<string, number>();
  let damaged = { keys: 0, until: -Infinity };
  return (operator, wait) => {
    const { need, reason } = wait;
    const now = performance.now();
    if ('damage' in wait) {
      if (now >= damaged.until) damaged = { keys: 0, until: now + REPEAT_AFTER_MS };
      if (++damaged.keys <= MAX_DAMAGED_KEYS) log.error(`${reason} Its messages wait, and other keys go on.`);
      else if (damaged.keys === MAX_DAMAGED_KEYS + 1) log.error('More keys are damaged: see keyloom status.');
      return;
    }
    const subject = need ?? operator;
    if (now < (loggedAt.get(subject) ?? -Infinity) + REPEAT_AFTER_MS) return;
    loggedAt.set(subject, now);
    if (need) log.warn(`${reason} The key waits for a worker with other code.`);
    else log.error(`${reason} The key waits for a worker with a migration that works.`);
  };
}
