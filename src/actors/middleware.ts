import { type ErrorReport, show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { checkFunction } from '../base/settings.js';
import type { StateFields } from '../state/fields.js';
import type { Timer } from '../timers/schedule.js';
import type { Context } from './context.js';
import type { HandlerFailure } from './failure.js';

/**
 * Runs around every attempt of a job's actors and `process` steps. It must call `next` once, or throw to fail the
 * attempt. `next` returns what the handler returns, which is a promise if that is async. The reply is always the
 * handler's, and catching the handler's error does not save the attempt.
 */
export type Middleware<Services = unknown> = (
  ctx: Context<StateFields, unknown, Services>,
  next: () => unknown,
  invocation: Invocation,
) => unknown;

/** What middleware is told about the attempt that it surrounds. */
export interface Invocation {
  /** The job's name. */
  readonly job: string;
  /** The actor's name or the step's id. */
  readonly operator: string;
  /** Whether a handler runs for a message or record, or `onTimer` or `onFailure` does. */
  readonly kind: 'message' | 'timer' | 'failure';
  /** The name of the function that runs, such as `'charge'`, `'onRecord'`, `'onTimer'` or `'onFailure'`. */
  readonly handler: string;
  /** The message's input or the record, before any schema has checked it. */
  readonly input: unknown;
  /** The timer that has come due, or whose failure is being handled. */
  readonly timer: Timer | undefined;
  /** Whether that timer was set with `every` or `cron`. */
  readonly repeats: boolean;
  /** What `onFailure` is told. */
  readonly failure: HandlerFailure | undefined;
  /**
   * Has `listener` called once when the attempt ends, with the error if it has failed. This includes the failures that
   * `next` never shows: a timeout, a key that moves away, and state or a reply that cannot be stored.
   */
  onEnd(listener: (error: ErrorReport | undefined) => void): void;
}

export function checkMiddleware(given: unknown, owner: string): Middleware[] {
  if (!Array.isArray(given)) {
    throw new SetupError(`The middleware of ${owner} is ${show(given)}, but it must be an array of functions.`);
  }
  return Array.from(given, (each, at) => checkFunction(each, `Middleware ${at + 1} of ${owner}`));
}
