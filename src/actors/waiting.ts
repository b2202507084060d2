import { TerminalError } from '../errors.js';
import { Unreadable } from '../state/migration.js';
import { requestOf, stash, type Work } from './work.js';

/** What stands for a timer where handlers are named. */
export const ON_TIMER = 'onTimer';

// Workers register what their code can do, and key groups what their keys wait for, under these names.
export const handlerNeed = (operator: string, handler: string): string => `${operator}/${handler}()`;
export const stateNeed = (operator: string, storedName: string): string => `${operator}:${storedName}`;

/** This code has no such actor, step or handler. Other code may. */
export class Unhandled extends TerminalError {
  constructor(
    message: string,
    code: string,
    readonly handler: string,
  ) {
    super(message, { code });
  }
}

/** Why a key stands still until its group comes to other code. Only its present owner knows. */
export interface Wait {
  /** What that code must have. Nothing names a migration that works. */
  readonly need: string | undefined;
  readonly reason: string;
  /** When the first of the key's messages began to wait here. */
  readonly since: number;
  /** When the message or timer is given up. */
  readonly until: number;
}

/** Holds a key where it is, if its attempt's error calls for other code. It is stalled, so its next owner tries again. */
export function awaitOtherCode(
  work: Work,
  error: unknown,
  waitMs: number,
  retired: readonly string[],
  now: number,
): Wait | undefined {
  const { cell, arrival, timer } = work;
  const { operator } = cell.layout;
  const since = cell.wait?.since ?? now;
  let wait: Wait;
  if (error instanceof Unreadable) {
    if (error.needs === undefined && requestOf(work)?.replyTo) return undefined;
    wait = { need: error.needs && stateNeed(operator, error.needs), reason: error.message, since, until: Infinity };
  } else if (error instanceof Unhandled) {
    const need = handlerNeed(operator, error.handler);
    const until = (timer ? since : Math.max(since, arrival!.arrivedAt)) + waitMs;
    if (until <= now || retired.includes(need) || retired.includes(operator)) return undefined;
    wait = { need, reason: error.message, since, until };
  } else {
    return undefined;
  }
  if (!timer) stash(work);
  const failures = cell.retry?.[0] ?? 0;
  cell.retry = timer ? [failures, now, timer.key as string] : [failures, now];
  cell.host.group.setWait(cell, wait);
  return wait;
}
