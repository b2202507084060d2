/*
 * The base folder holds what every other layer needs and what knows nothing of jobs, Redis or workers.
 *
 * - `errors.ts` has the errors that users throw and catch, and `invariants.ts` the one for Keyloom's own bugs.
 *   `describe.ts` turns any value or error into text or plain data.
 * - `settings.ts` validates options, and `limits.ts` has the size limits that several layers share.
 * - `crash-watch.ts` is the interface through which the core tells the crash detection what it is running.
 * - `version.ts` and `require-in-bundles.ts` concern the package itself.
 * - `async`, `log`, `time` and `encoding` each have a header of their own.
 *
 * User code can throw or return anything, even a revoked Proxy, so whatever inspects such a value here never throws and
 * takes bounded time. The core loads most of these files, and those must do no I/O and read neither the clock nor
 * `process`, which test/structure checks.
 */
import { types } from 'node:util';
import { errorOf, hasEndlessText, reportOf } from './describe.js';

// Registered symbols let two copies of the package, say the CLI's and a job's, recognise each other's errors.
const TERMINAL = Symbol.for('keyloom.terminal');
const SETUP = Symbol.for('keyloom.setup');

/**
 * Throw this from a handler to refuse a message without retries. A waiting caller gets the error;
 * a message that has no caller becomes a dead letter.
 */
export class TerminalError extends Error {
  /** Always `'TerminalError'`, unless a subclass sets another. */
  override name = 'TerminalError';
  /** A label for the caller to branch on, such as `'insufficient-funds'`. */
  readonly code: string | undefined;

  constructor(message: string, options: { code?: string; cause?: unknown } = {}) {
    if (typeof options !== 'object') {
      throw new TypeError(
        "TerminalError takes its code in an object: new TerminalError(message, { code: 'my-code' }).",
      );
    }
    super(message, 'cause' in options ? { cause: options.cause } : undefined);
    this.code = options.code;
    Object.defineProperty(this, TERMINAL, { value: true });
  }
}

/**
 * A fault that a retry cannot fix: a wrong definition, setting, path or password. Thrown by a source or a sink,
 * it stops the worker, whereas any other error is retried. The message is one sentence and holds no credentials.
 */
export class SetupError extends Error {
  /** Always `'SetupError'`, unless a subclass sets another. */
  override name = 'SetupError';

  constructor(message: string, options?: { cause?: unknown }) {
    super(message, options);
    Object.defineProperty(this, SETUP, { value: true });
  }
}

/**
 * The client has stopped waiting. The request may still run, so repeat it only with an `idempotencyKey`.
 * The error's message says how far the request had come.
 */
export class TimeoutError extends Error {
  /** Always `'TimeoutError'`. */
  override name = 'TimeoutError';
}

export function isTerminal(error: unknown): error is TerminalError {
  return hasMark(error, TERMINAL);
}

export function isSetupError(error: unknown): error is SetupError {
  return hasMark(error, SETUP);
}

/**
 * Pass whatever user code has thrown through this before inspecting it. Returns the value itself, or an ordinary error
 * in its place if `instanceof` or reading its usual fields could throw, as with a Proxy.
 */
export function safeError(thrown: unknown): unknown {
  if (isSafeToRead(thrown)) return thrown;
  const error = errorOf(reportOf(thrown));
  for (const mark of [TERMINAL, SETUP]) if (hasMark(thrown, mark)) Object.defineProperty(error, mark, { value: true });
  return error;
}

function isSafeToRead(thrown: unknown): boolean {
  if (Object(thrown) !== thrown) return true;
  for (let link = thrown; link !== null; link = Object.getPrototypeOf(link)) if (types.isProxy(link)) return false;
  if (hasEndlessText(thrown)) return false;
  try {
    for (const field of ['name', 'message', 'code', 'stack', 'cause']) Reflect.get(thrown as object, field);
    return true;
  } catch {
    return false;
  }
}

function hasMark(error: unknown, mark: symbol): boolean {
  try {
    return typeof error === 'object' && error !== null && mark in error;
  } catch {
    return false;
  }
}
