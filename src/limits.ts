/** The largest message, record, reply or single state value, as encoded. */
export const MAX_MESSAGE_BYTES: number = 4 * 1024 * 1024;

/** The longest key, in UTF-16 units. */
export const MAX_KEY_CHARS = 4096;

/** How deeply objects and arrays may nest in a stored value. */
export const MAX_NESTING = 100;
