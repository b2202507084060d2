import { show } from '../describe.js';
import { SetupError } from '../errors.js';

/** Milliseconds, or text with a unit: `'250ms'`, `'10s'`, `'30m'`, `'2h'`, `'7d'`. */
export type Duration = number | string;

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Whole milliseconds of either sign. `what` names the setting in the error. */
export function signedMs(duration: Duration, what: string): number {
  const parts = typeof duration === 'string' ? /^(-?\d+(?:\.\d+)?) ?(ms|s|m|h|d)$/.exec(duration.trim()) : null;
  const ms = parts ? Number(parts[1]) * UNIT_MS[parts[2]!]! : duration;
  if (typeof ms !== 'number' || !Number.isSafeInteger(Math.round(ms))) {
    throw new SetupError(
      `${what} is ${show(duration)}, which is not a duration: give milliseconds or text such as '250ms', '10s', '30m', '2h' or '7d'.`,
    );
  }
  return Math.round(ms) + 0;
}

/** Whole milliseconds, zero or more. */
export function toMs(duration: Duration, what: string): number {
  const ms = signedMs(duration, what);
  if (ms < 0) throw new SetupError(`${what} is ${show(duration)}, but it cannot be negative.`);
  return ms;
}

/** Whole milliseconds, one or more. */
export function positiveMs(duration: Duration, what: string): number {
  const ms = signedMs(duration, what);
  if (ms < 1) throw new SetupError(`${what} is ${show(duration)}, but it must be at least 1 ms.`);
  return ms;
}
