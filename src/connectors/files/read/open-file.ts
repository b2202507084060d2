import type { Stats } from 'node:fs';
import { type Bookmark, FileCursor, type Reading } from './file-cursor.js';
import { HEAD_BYTES, markOf } from './fingerprint.js';
import type { FileStart } from './history.js';
import { LocalFile } from './local-file.js';
import type { Neighbour } from './rotation.js';
import { leadingZeros, RewrittenError } from './stored-file.js';
import { openText } from './text-stream.js';

/** One of the files that have borne a followed name, open for reading. */
export interface OpenFile<T> {
  file: LocalFile;
  /** As they were when it was opened. */
  stats: Stats;
  cursor: FileCursor<T>;
}

/** `undefined` if the file does not hold the bookmark, or is missing and was not `listed`. */
export async function openFile<T>(
  path: string,
  reading: Reading<T>,
  bookmark?: Bookmark,
  listed?: Stats,
): Promise<OpenFile<T> | undefined> {
  const file = await LocalFile.open(path);
  let cursor: FileCursor<T> | undefined;
  try {
    const stats = await file?.stat();
    if (listed && listed.ino !== stats?.ino) throw new RewrittenError(path);
    if (!file || !stats) return undefined;
    const growing = !listed;
    cursor = await (bookmark
      ? FileCursor.at(file, bookmark, reading, growing)
      : FileCursor.atStart(file, reading, growing));
    return cursor && { file, stats, cursor };
  } finally {
    if (!cursor) await file?.close();
  }
}

export async function release(opened: OpenFile<unknown> | undefined): Promise<void> {
  opened?.cursor.close();
  await opened?.file.close();
}

/** Whether this is the file that the bookmark was made in, or a copy of it. */
export async function holds(path: string, bookmark: Bookmark, reading: Reading<unknown>): Promise<boolean> {
  const opened = await openFile(path, reading, bookmark);
  await release(opened);
  return opened !== undefined;
}

/** Whether only zeros come before a bookmark. It would then fit any other file that starts with a hole. */
export function isInHole({ line, head, tail }: Bookmark): boolean {
  return line === 1 && [head, tail].every((mark) => mark === markOf(Buffer.alloc(Number.parseInt(mark, 10))));
}

/** `head` is the file's first bytes, as far as its cursor has read them. */
export async function startOf({ file }: OpenFile<unknown>, head: Buffer): Promise<FileStart> {
  if (leadingZeros(head) < HEAD_BYTES) return { head };
  const stream = await openText(file, 'utf-8', true);
  let [zeros, content] = [0, Buffer.alloc(0)];
  try {
    for (let chunk = await stream.next(); chunk && content.length < HEAD_BYTES; chunk = await stream.next()) {
      const skipped = content.length === 0 ? leadingZeros(chunk) : 0;
      zeros += skipped;
      content = Buffer.concat([content, chunk.subarray(skipped)]);
    }
  } finally {
    stream.close();
  }
  return { head, body: Buffer.concat([Buffer.from(`${zeros}:`), content.subarray(0, HEAD_BYTES)]) };
}

export async function startOfNeighbour({ path, stats }: Neighbour, reading: Reading<unknown>): Promise<FileStart> {
  const opened = (await openFile(path, reading, undefined, stats))!;
  try {
    return await startOf(opened, await opened.cursor.firstBytes());
  } finally {
    await release(opened);
  }
}
