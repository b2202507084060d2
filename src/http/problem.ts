import type { ErrorBody } from './bodies.js';

/** Every error code of the API, with its status. */
export const STATUS_OF = {
  'invalid-request': 400,
  unauthorized: 401,
  'read-only': 403,
  'api-off': 403,
  'foreign-host': 403,
  'foreign-origin': 403,
  'not-found': 404,
  'unknown-actor': 404,
  'unknown-handler': 404,
  'unknown-operator': 404,
  'wrong-method': 405,
  'slow-request': 408,
  'no-checkpoints': 409,
  'profile-running': 409,
  'savepoint-busy': 409,
  'savepoint-exists': 409,
  'job-stopped': 409,
  'out-of-order': 409,
  'too-large': 413,
  'not-json': 415,
  refused: 422,
  'job-full': 429,
  'key-full': 429,
  'headers-too-large': 431,
  'handler-failed': 500,
  'savepoint-failed': 500,
  internal: 500,
  unavailable: 503,
  timeout: 504,
} as const;

export type ProblemCode = keyof typeof STATUS_OF;

/** The error codes of the client that the API reports as `invalid-request`. */
const INVALID = new Set<unknown>(['invalid-key', 'invalid-name', 'unstorable']);

/** An error that the API reports to its caller. The code determines the HTTP status. */
export class Problem extends Error {
  constructor(
    readonly code: ProblemCode,
    message: string,
    private readonly extras: { reason?: string; headers?: Record<string, string> } = {},
  ) {
    super(message);
  }

  /**
   * Converts an error of the client, or returns `undefined` for an unexpected error, which must not be shown to the
   * caller. A handler's error never gets here: the client returns it as an outcome.
   */
  static of(error: unknown): Problem | undefined {
    if (error instanceof Problem) return error;
    const { name, code, message } = Object(error);
    if (typeof code === 'string' && Object.hasOwn(STATUS_OF, code)) return new Problem(code as ProblemCode, message);
    if (INVALID.has(code)) return new Problem('invalid-request', message);
    return name === 'TimeoutError' ? new Problem('timeout', message) : undefined;
  }

  get status(): number {
    return STATUS_OF[this.code];
  }

  get body(): string {
    const { code, message, extras } = this;
    return JSON.stringify({ error: { code, message, reason: extras.reason } } satisfies ErrorBody);
  }

  toResponse(): Response {
    const { status } = this;
    const headers = { 'content-type': 'application/json', ...this.extras.headers };
    return new Response(this.body, {
      status,
      headers: status === 429 || status === 503 ? { ...headers, 'retry-after': '1' } : headers,
    });
  }
}

/** A `Problem` with the status 400. */
export const invalid = (message: string): Problem => new Problem('invalid-request', message);
