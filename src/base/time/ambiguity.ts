/**
 * Thrown for text that has two readings. Unlike an invalid value, it can be resolved by an option, which the message
 * names.
 */
export class AmbiguityError extends Error {}
