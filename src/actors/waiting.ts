import { TerminalError } from '../errors.js';
import { Unreadable } from '../state/migration.js';
import type { KeyCell } from './key-cell.js';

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

/** What an attempt's error means for its key, if the fault lies neither with the message nor with the handler. */
export function waitFor(
  error: unknown,
  cell: KeyCell,
  work: { arrivedAt: number; hasCaller: boolean },
  rules: { upgradeWaitMs: number; retired: readonly string[] },
  now: number,
): Wait | undefined {
  const { operator } = cell.layout;
  const since = cell.wait?.since ?? now;
  if (error instanceof Unreadable) {
    if (error.needs === undefined && work.hasCaller) return undefined;
    return { need: error.needs && stateNeed(operator, error.needs), reason: error.message, since, until: Infinity };
  }
  if (!(error instanceof Unhandled)) return undefined;
  const need = handlerNeed(operator, error.handler);
  const until = Math.max(since, work.arrivedAt) + rules.upgradeWaitMs;
  if (until <= now || rules.retired.includes(need) || rules.retired.includes(operator)) return undefined;
  return { need, reason: error.message, since, until };
}
