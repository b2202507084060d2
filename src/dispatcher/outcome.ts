import { type ErrorReport, errorOf } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';

/** How a call ended, as sent to the client. `terminal` says that the error was a `TerminalError`. */
export type Outcome = { value: unknown } | { error: ErrorReport; terminal: boolean };

/** On the caller's side: returns the handler's reply, or rebuilds its error and throws it. */
export function replyOf(outcome: Outcome): unknown {
  if ('value' in outcome) return outcome.value;
  if (!outcome.terminal) throw errorOf(outcome.error);
  const { name, message, stack, code, cause } = outcome.error;
  const error = new TerminalError(message, cause ? { code, cause: errorOf(cause) } : { code });
  error.name = name;
  if (stack !== undefined) error.stack = stack;
  throw error;
}
