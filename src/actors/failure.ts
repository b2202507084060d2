import type { ErrorReport } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import type { Timer } from '../timers/schedule.js';

/** What `onFailure` is told about a message, record or timer whose last try has failed. */
export interface HandlerFailure<Input = unknown> {
  /** The handler's name, such as `'charge'` or `'onRecord'`. It is `undefined` if a timer has failed. */
  readonly handler: string | undefined;
  /** The timer, if it was a timer that failed. */
  readonly timer: Timer | undefined;
  /** The message's input or the record, as it was sent. */
  readonly input: Input | undefined;
  /** The last try's error, as plain data. A timeout has the name `TimeoutError`, and a crash the code `crashed`. */
  readonly error: ErrorReport;
  /** Whether it was a `TerminalError`, which is not retried. */
  readonly terminal: boolean;
  /** How many tries were made. */
  readonly attempts: number;
}

/** A schema has refused a message's input. Its handler never ran, so `onFailure` does not either. */
export class InvalidInputError extends TerminalError {
  constructor(message: string) {
    super(message, { code: 'invalid-input' });
  }
}
