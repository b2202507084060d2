import { SetupError } from '../errors.js';

/** The newest format of what a job stores in Redis, in checkpoints and in savepoints. All older ones are read too. */
export const FORMAT = 2;

/**
 * The oldest format whose clients can use a job of this version. It is the `format` of the job record, which clients
 * check, so raising it locks them out. The format that workers write is in the job's definition.
 */
export const CLIENT_FORMAT = 1;

/** The error message for data in a format newer than `readable`. `place` names the data, and begins the sentence. */
export function formatRefusal(place: string, format: number, readable: number): string {
  return `${place} is in format ${format}, but this version of Keyloom reads up to format ${readable}: upgrade it.`;
}

/** Throws if `format` is newer than this version reads. `place` names the data in the message. */
export function checkFormat(format: number, place: string): void {
  if (format > FORMAT) throw new SetupError(formatRefusal(place, format, FORMAT));
}
