import { SetupError } from '../../../base/errors.js';
import type { SplitReader } from '../../../streams/source.js';
import { type Bookmark, FileCursor, type Reading } from './file-cursor.js';
import { type FilePosition, reportReplaced } from './position.js';
import { RewrittenError, type StoredFile } from './stored-file.js';

/** Reads a file or an object once, to its end. */
export async function wholeFileReader<T>(
  open: () => Promise<StoredFile | undefined>,
  position: FilePosition | undefined,
  reading: Reading<T>,
): Promise<SplitReader<T, FilePosition>> {
  let bookmark = position?.bookmark;
  let file: StoredFile | undefined;
  let cursor: FileCursor<T> | undefined;
  let stamp: string | undefined;
  let closed = false;

  async function release(): Promise<void> {
    cursor?.close();
    await file?.close();
    cursor = file = undefined;
  }

  async function locate(): Promise<void> {
    try {
      file = await open();
      if (!file) return reportMissing(reading, bookmark);
      if (closed) return await release();
      stamp = await file.stamp();
      cursor = bookmark && (await FileCursor.at(file, bookmark, reading, false));
      if (bookmark && !cursor) reportReplaced(reading, bookmark, 'has been replaced or changed');
      cursor ??= await FileCursor.atStart(file, reading, false);
    } catch (error) {
      await release();
      throw error;
    }
  }

  await locate();
  return {
    async read() {
      while (cursor && !cursor.drained) {
        const current = cursor;
        try {
          const before = current.offset;
          const batch = await current.read(true);
          if (current.drained && current.start.length === 0) reading.context.log.warn(`${reading.split} is empty.`);
          if (batch.size === 0 && current.offset === before) continue;
          bookmark = current.bookmark;
          return batch.at({ bookmark, stamp });
        } catch (error) {
          if (!(error instanceof RewrittenError)) throw error;
          await release();
          await locate();
        }
      }
      // The end of a closed reader is not the end of its file.
      if (closed) throw new Error(`The reader of ${reading.split} is closed.`);
      return undefined;
    },
    lag: async () => cursor?.lag(),
    close() {
      closed = true;
      return release();
    },
  };
}

function reportMissing(reading: Reading<unknown>, bookmark: Bookmark | undefined): void {
  if (bookmark) reportReplaced(reading, bookmark, 'has been removed');
  else if (reading.settings.onReplaced === 'reread')
    reading.context.log.warn(`${reading.split} is gone, and is skipped.`);
  else throw new SetupError(`${reading.split} is gone: put it back, or set onReplaced: 'reread' to go on without it.`);
}

/** Speaks up if a file that was read to its end has changed since, because the job's results no longer match it. */
export async function checkUnchanged(
  open: () => Promise<StoredFile | undefined>,
  position: FilePosition | undefined,
  reading: Reading<unknown>,
): Promise<void> {
  const { split, settings, context } = reading;
  const file = await open();
  if (!file) return;
  let cursor: FileCursor<unknown> | undefined;
  try {
    // The stamp spares reading a compressed file all over again.
    if (position?.stamp !== undefined && position.stamp === (await file.stamp())) return;
    const bookmark = position?.bookmark;
    cursor = await (bookmark
      ? FileCursor.at(file, bookmark, reading, false)
      : FileCursor.atStart(file, reading, false));
    const grown = await cursor?.hasMore();
    if (!bookmark && !grown) return;
    const fate = !cursor ? 'has been replaced or changed' : grown ? 'has grown' : 'has been saved again';
    const fault = `${split} ${fate} since the source '${context.id}' read it to its end`;
    if (!cursor && settings.onReplaced !== 'reread')
      throw new SetupError(`${fault}: put it back, or start over with --fresh.`);
    context.log.warn(`${fault}; the results do not reflect that unless you start over with --fresh.`);
  } finally {
    cursor?.close();
    await file.close();
  }
}
