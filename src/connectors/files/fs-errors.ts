import { SetupError } from '../../base/errors.js';

const PERMANENT_ERRORS = new Map([
  ['EACCES', 'permission is denied'],
  ['EPERM', 'permission is denied'],
  ['EROFS', 'the file system is read-only'],
  ['ENOTDIR', 'a part of its path is a file, not a folder'],
  ['EEXIST', 'a file is in the way'],
  ['EISDIR', 'it is a folder'],
  ['ELOOP', 'its links form a loop'],
  ['ENAMETOOLONG', 'its name is too long'],
]);

export function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code);
}

/** For `catch`: turns "no such file" into `undefined`. */
export function ifMissing(error: unknown): undefined {
  if (codeOf(error) === 'ENOENT') return undefined;
  throw error;
}

/**
 * Wraps an error that retrying cannot fix in a `SetupError` whose message starts with `failure`. Returns any other
 * error as it is.
 */
export function explainedFsError(error: unknown, failure: string): unknown {
  const reason = PERMANENT_ERRORS.get(codeOf(error));
  return reason ? new SetupError(`${failure}: ${reason}.`, { cause: error }) : error;
}
