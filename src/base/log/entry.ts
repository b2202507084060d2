/** How much an entry matters, from least to most. */
export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

/** What a handler has logged. Credentials are masked, and the fields are plain JSON data of a bounded size. */
export interface LogEntry {
  /** The method of `ctx.log` that was called. */
  readonly level: LogLevel;
  /** The handler's text. */
  readonly message: string;
  /** The handler's own fields, and `job`, `actor` or `step`, `key` and `messageId`. */
  readonly fields: Readonly<Record<string, unknown>>;
}

/** A handler's log. An entry is written at once, even if the attempt then fails. No method ever throws. */
export interface HandlerLog {
  /** Detail that the default log leaves out, unless `KEYLOOM_LOG_LEVEL` is `debug`. */
  debug(message: string, fields?: object): void;
  /** Something expected has happened. */
  info(message: string, fields?: object): void;
  /** Something is wrong, and the handler goes on. */
  warn(message: string, fields?: object): void;
  /** Something has failed. */
  error(message: string, fields?: object): void;
}

/** Takes a call of `ctx.log`, with the arguments unchecked. `origin` has the fields that say which attempt made it. */
export type WriteHandlerLog = (
  level: LogLevel,
  message: unknown,
  fields: unknown,
  origin: Record<string, string>,
) => void;
