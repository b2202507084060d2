import { SetupError } from '../../../base/errors.js';
import type { Bookmark, Reading } from './file-cursor.js';
import type { History } from './history.js';

/** Where reading stands. This is a stored format. */
export interface FilePosition {
  /** Absent until something of the current file is consumed. */
  bookmark?: Bookmark;
  inode?: number;
  /** Only for a file that is read once: its stamp when it was opened. */
  stamp?: string;
  /** This and all that follows only for a followed file. */
  history?: History;
  /** The file that the followed name is a link to. */
  target?: string;
  /** The file was known to go on past the bookmark, so input is lost if it cannot be found. */
  behind?: true;
  /** No file of the log is left. With a bookmark, the last one was not seen to be deleted, and may come back. */
  gone?: true;
  /** The split has ended, because its name has turned out to be one that another log's files are rotated to. */
  superseded?: true;
}

/** Where another split of the same source stands, if it has been opened. */
export async function committedPosition(
  { context }: Reading<unknown>,
  split: string,
): Promise<FilePosition | undefined> {
  return (await context.positionOf?.(split)) as FilePosition | undefined;
}

/** Stops the job, unless it was told to go on. */
export function reportReplaced({ split, settings, context }: Reading<unknown>, { line }: Bookmark, fate: string): void {
  const fault = `${split} ${fate} since the source '${context.id}' read it up to line ${line}`;
  if (settings.onReplaced !== 'reread') {
    throw new SetupError(`${fault}: put it back, or set onReplaced: 'reread' to go on with what is there now.`);
  }
  context.log.warn(`${fault}; going on with what is there now.`);
}
