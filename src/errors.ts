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
 * A fault that waiting will not cure: a wrong definition, setting, path or password. Thrown by a source or a sink,
 * it stops the worker, where any other error is retried. The message is one sentence and holds no credentials.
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
 * The client has stopped waiting. A message may still run, so repeat it only with an `idempotencyKey`.
 * The message says how far the request had come.
 */
export class TimeoutError extends Error {
  /** Always `'TimeoutError'`. */
  override name = 'TimeoutError';
}

export function isTerminal(error: unknown): error is TerminalError {
  return typeof error === 'object' && error !== null && TERMINAL in error;
}

export function isSetupError(error: unknown): error is SetupError {
  return typeof error === 'object' && error !== null && SETUP in error;
}
