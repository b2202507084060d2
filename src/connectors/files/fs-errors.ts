import { SetupError } from '../../base/errors.js';

const LASTING_FAULTS = new Map([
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

/** A `SetupError` that starts with `failure` if waiting will not cure the fault, and otherwise the error itself. */
export function explainedFsError(error: unknown, failure: string): unknown {
  const reason = LASTING_FAULTS.get(codeOf(error));
  return reason ? new SetupError(`${failure}: ${reason}.`, { cause: error }) : error;
}
