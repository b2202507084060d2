import { type ErrorReport, errorOf } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';

/** How a request ended. */
export type Outcome = { value: unknown } | { error: ErrorReport; terminal: boolean };

/** The handler's reply, or its error thrown again on the caller's side. */
export function replyOf(outcome: Outcome): unknown {
  if ('value' in outcome) return outcome.value;
  if (!outcome.terminal) throw errorOf(outcome.error);
  const { name, message, stack, code, cause } = outcome.error;
  const error = new TerminalError(message, cause ? { code, cause: errorOf(cause) } : { code });
  error.name = name;
  if (stack !== undefined) error.stack = stack;
  throw error;
}
