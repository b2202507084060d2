import type { Wait } from '../../actors/waiting.js';
import type { Logger } from '../../log/log.js';

const REPEAT_AFTER_MS = 60_000;

/** Tells why keys wait for other code: each reason once a minute, however many keys it holds. */
export function waitLog(log: Logger): (operator: string, wait: Wait) => void {
  const toldAt = new Map<string, number>();
  return (operator, { need, reason }) => {
    const subject = need ?? operator;
    if (performance.now() < (toldAt.get(subject) ?? -Infinity) + REPEAT_AFTER_MS) return;
    toldAt.set(subject, performance.now());
    if (need) log.warn(`${reason} The key waits for a worker with other code.`);
    else log.error(`${reason} The key waits for a worker with a migration that works.`);
  };
}
