import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../describe.js';
import { isSetupError } from '../errors.js';
import type { Logger } from '../log.js';
import { Fenced } from '../redis/link.js';

const FIRST_DELAY_MS = 100;
const MAX_DELAY_MS = 5000;
/** Work that ran for this long before it failed starts again with the shortest delay. */
const HEALTHY_AFTER_MS = 30_000;

/** Runs work that talks to an outside system until it succeeds. Only errors that waiting cannot cure get through. */
export async function restarting<T>(
  what: string,
  log: Logger,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  for (let delayMs = FIRST_DELAY_MS; ; delayMs = Math.min(2 * delayMs, MAX_DELAY_MS)) {
    const startedAt = performance.now();
    try {
      return await work();
    } catch (error) {
      signal.throwIfAborted();
      if (isSetupError(error) || error instanceof Fenced) throw error;
      if (performance.now() - startedAt > HEALTHY_AFTER_MS) delayMs = FIRST_DELAY_MS;
      log.warn(`${what} failed, and is tried again in ${delayMs} ms: ${messageOf(error)}`);
    }
    await sleep(delayMs, undefined, { signal }).catch(() => signal.throwIfAborted());
  }
}
