import { TerminalError } from '../base/errors.js';

/** What stands for a timer where handlers are named. */
export const ON_TIMER = 'onTimer';

// Workers register what their code can do, and key groups what their keys wait for, under these names.
export const handlerNeed = (operator: string, handler: string): string => `${operator}/${handler}()`;
export const stateNeed = (operator: string, storedName: string): string => `${operator}:${storedName}`;

/** This code has no such actor, step or handler. Other code may. */
export class MissingHandlerError extends TerminalError {
  constructor(
    message: string,
    code: string,
    readonly handler: string,
  ) {
    super(message, { code });
  }
}

/** Why a key stands still until its group comes to other code. Only its present owner knows. */
export interface CodeWait {
  /** What that code must have. Nothing names a migration that works. */
  readonly need: string | undefined;
  readonly reason: string;
  /** When the first of the key's messages began to wait here. */
  readonly since: number;
  /** When the message or timer is given up. */
  readonly until: number;
}
