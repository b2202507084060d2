import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `condition` gives something truthy, and returns that. A condition that throws is not met yet. */
export async function until<T>(
  condition: () => T | Promise<T>,
  what: string,
  timeoutMs = 60_000,
): Promise<Exclude<NonNullable<T>, false>> {
  const deadline = performance.now() + timeoutMs;
  const expired = new AbortController();
  const timer = setTimeout(() => expired.abort(), timeoutMs);
  const timeout = new Promise<undefined>((resolve) => {
    expired.signal.addEventListener('abort', () => resolve(undefined));
  });
  let cause: unknown;
  try {
    for (let pauseMs = 2; performance.now() < deadline; pauseMs = Math.min(pauseMs * 2, 50)) {
      try {
        const result = await Promise.race([condition(), timeout]);
        if (result) return result as Exclude<NonNullable<T>, false>;
      } catch (error) {
        cause = error;
      }
      await sleep(pauseMs);
    }
  } finally {
    clearTimeout(timer);
  }
  throw new Error(`Waited ${timeoutMs} ms in vain for ${what}.`, { cause });
}
