import { SetupError } from '../errors.js';

/** The version of everything that a job stores, in Redis, in checkpoints and in savepoints. */
export const FORMAT = 1;

/** `place` begins the sentence of the error. */
export function checkFormat(format: number, place: string): void {
  if (format > FORMAT) {
    throw new SetupError(
      `${place} is in format ${format}, but this version of Keyloom reads up to format ${FORMAT}: upgrade it.`,
    );
  }
}
