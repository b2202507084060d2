import { TerminalError } from '../base/errors.js';

/** The name of the timer callback, wherever an operator's handlers are listed by name. */
export const ON_TIMER = 'onTimer';

// A need is the stored name of one capability of a worker's code: having a handler, or reading a version of a piece of
// state. Each worker registers the needs that it meets, and each key group lists the needs that its keys wait for.
export const handlerNeed = (operator: string, handler: string): string => `${operator}/${handler}()`;
export const stateNeed = (operator: string, storedName: string): string => `${operator}:${storedName}`;

/** This worker's code lacks the actor, step or handler that a message or timer is for. Another version may have it. */
export class MissingHandlerError extends TerminalError {
  constructor(
    message: string,
    code: string,
    readonly handler: string,
  ) {
    super(message, { code });
  }
}

/**
 * Why a key is stalled until its key group moves to a worker with other code. It is kept only in the owner's memory.
 */
export interface CodeWait {
  /** The need that the other code must meet, or `undefined` if none can be named, as when a migration throws. */
  readonly need: string | undefined;
  readonly reason: string;
  /** When the key began to wait on this worker, in epoch milliseconds. */
  readonly since: number;
  /** When the waiting message or timer is given up, in epoch milliseconds. `Infinity` means never. */
  readonly until: number;
}
