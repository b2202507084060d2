// The body of `GET /v1/keys`. Like bodies.ts, it is kept apart so that the dashboard can use it without zod.

/** A key with its state, or with the reason why that cannot be read. */
export interface KeyEntryBody {
  key: string;
  state?: Record<string, unknown>;
  error?: { code: string; message: string };
}

/** Some keys of an actor or a step. */
export interface KeysBody {
  keys: KeyEntryBody[];
  /** The cursor of the next page. Only the last page has none. */
  next?: string;
}
