import { SetupError } from '../../../errors.js';
import type { Bookmark, Reading } from './file-cursor.js';
import type { History } from './rotated-files.js';

/** Where reading stands. This is a stored format. */
export interface FilePosition {
  /** Absent until something of the current file is consumed. */
  bookmark?: Bookmark;
  inode?: number;
  /** Only for a file that is read once: its stamp when it was opened. */
  stamp?: string;
  /** Only for a followed file. */
  history?: History;
}

/** Stops the job, unless it was told to go on. */
export function reportReplaced({ split, settings, context }: Reading<unknown>, { line }: Bookmark, fate: string): void {
  const fault = `${split} ${fate} since the source '${context.id}' read it up to line ${line}`;
  if (settings.onReplaced !== 'reread') {
    throw new SetupError(`${fault}: put it back, or set onReplaced: 'reread' to go on with what is there now.`);
  }
  context.log.warn(`${fault}; going on with what is there now.`);
}
