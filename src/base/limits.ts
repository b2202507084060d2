/** The largest message, record, reply or single state value, as encoded. */
export const MAX_MESSAGE_BYTES: number = 4 * 1024 * 1024;

/** The longest key, in UTF-16 code units. */
export const MAX_KEY_CHARS = 4096;

/** How many headers a message may have. */
export const MAX_HEADERS = 32;

/** The longest name of a header. */
export const MAX_HEADER_NAME_CHARS = 128;

/** What the names and values of one message's headers may take together, as UTF-8. */
export const MAX_HEADER_BYTES = 8192;

/** How deeply objects and arrays may nest in a stored value. */
export const MAX_NESTING = 100;

/** How many records and messages one attempt of a handler may emit and send, and one call of `flatMap` may return. */
export const MAX_FAN_OUT = 1_000_000;

/** What one attempt may emit and send in all, by `Copier`'s estimate. Redis takes at most 512 MiB in a request. */
export const MAX_FAN_OUT_BYTES: number = 256 * 1024 * 1024;

/** The default of the job option `maxKeyStateBytes`. A key's state is loaded in one request. */
export const DEFAULT_KEY_STATE_BYTES: number = 64 * 1024 * 1024;

/** The job option `stopAtBacklogBytes` defaults to this, or to 8 times `maxBacklogBytes` if that is more. */
export const DEFAULT_STOP_BACKLOG_BYTES: number = 512 * 1024 * 1024;

/** The default of the job option `maxDeadLetterBytes`. */
export const DEFAULT_DEAD_LETTER_BYTES: number = 256 * 1024 * 1024;
