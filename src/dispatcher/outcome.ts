import type { ErrorReport } from '../describe.js';
import { TerminalError } from '../errors.js';

/** How a request ended. */
export type Outcome = { value: unknown } | { error: ErrorReport; terminal: boolean };

/** The handler's reply, or its error thrown again on the caller's side. */
export function replyOf(outcome: Outcome): unknown {
  if ('value' in outcome) return outcome.value;
  const { name, message, stack, code } = outcome.error;
  const error = outcome.terminal ? new TerminalError(message, { code }) : Object.assign(new Error(message), { code });
  error.name = name;
  if (stack !== undefined) error.stack = stack;
  throw error;
}
