// The types of the HTTP API's response bodies. The schemas in `routes/` are checked against these types, which are
// kept apart so that the dashboard can use them without zod.

/** What a caller may do. */
export type Access = 'read' | 'full';

/** `recovering` covers all the time between two sessions: Redis is out of reach, or the job is being restored. */
export type WorkerState = 'starting' | 'running' | 'recovering' | 'stopping';

/** `GET /v1/worker`, which needs no Redis. */
export interface WorkerBody {
  job: string;
  version: string;
  host: string;
  pid: number;
  state: WorkerState;
  access: Access;
}

/** The body of an error response. */
export interface ErrorBody {
  error: {
    code: string;
    message: string;
    /** With the code `refused`: the code of the handler's `TerminalError`. */
    reason?: string;
  };
}

/** Epoch milliseconds. JSON has no infinity, so the start and the end of time are text. */
type Time = number | 'Infinity' | '-Infinity';

/** `GET /v1/state`. */
export interface KeyBody {
  operator: string;
  key: string;
  keyGroup: number;
  /** Whether anything is stored for the key. */
  found: boolean;
  /** The key's state by name. State that was never set is absent. */
  state: Record<string, unknown>;
  timers: {
    name: string;
    kind: 'processing-time' | 'event-time';
    at: Time;
    everyMs?: number;
    cron?: string;
    zone?: string;
    internal?: true;
  }[];
  /**
   * Open windows. With `isSlice`, the entry is a slice of time that overlapping windows share. `value` is the result so
   * far, the accumulator or the records.
   */
  windows: { start: Time; end: Time; isSlice: boolean; value: unknown }[];
  /** The key's waiting messages: those in its queue, and delayed ones, which have `notBefore`. */
  waiting: { handler?: string; value: unknown; notBefore?: number; name?: string }[];
  /** With `next`, no further try follows. */
  retry?: { failures: number; at: number; timer?: string; error?: ReportedError; next?: 'on-failure' | 'dead-letter' };
  pausedAt?: number;
  rateLimitedUntil?: number;
  /** The full size of each collection that was cut to `limit`, by its path, such as `timers` or `state.recent`. */
  truncated: Record<string, number>;
}

/** What a handler or a step threw. */
export interface ReportedError {
  name: string;
  message: string;
  stack?: string;
  code?: string;
  cause?: ReportedError;
}

/** `GET /v1/dead-letters`, newest first. */
export interface DeadLettersBody {
  letters: {
    id: string;
    operator: string;
    key?: string;
    handler?: string;
    timer?: string;
    value?: unknown;
    time?: number;
    place?: string;
    headers?: Record<string, string>;
    error: ReportedError;
    attempts: number;
    at: number;
    retryable: boolean;
  }[];
  total: number;
  /** The `cursor` of the next page, if there is one. */
  next?: string;
}

/** `POST /v1/dead-letters/retry` and `/discard`. */
export interface SettledBody {
  results: { id: string; outcome: 'retried' | 'discarded' | 'missing' | 'not-retryable'; overtakes?: number }[];
}

/** `POST /v1/dead-letters/retry-all` and `/discard-all`. */
export interface SettledAllBody {
  retried: number;
  discarded: number;
  notRetryable: number;
}
