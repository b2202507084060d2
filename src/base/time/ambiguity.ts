/** Text that has two readings. Unlike a bad value, it is settled by an option, which the message names. */
export class AmbiguityError extends Error {}
