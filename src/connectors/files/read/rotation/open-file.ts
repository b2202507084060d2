import type { Stats } from 'node:fs';
import { FileCursor, type ReadContext, type ResumePoint } from '../file-cursor.js';
import { fingerprintOf, HEAD_BYTES } from '../fingerprint.js';
import { LocalFile } from '../storage/local-file.js';
import { leadingZeros, RewrittenError } from '../storage/stored-file.js';
import { openText } from '../text/text-stream.js';
import type { FileStart } from './history.js';
import type { RotatedFile } from './list-rotated.js';

/** A live or rotated file of a followed log, open for reading. */
export interface OpenFile<T> {
  file: LocalFile;
  /** The file's stats when it was opened. */
  stats: Stats;
  cursor: FileCursor<T>;
}

/**
 * Opens a file at a resume point, or at its start. Returns `undefined` if the file is missing or does not match the
 * resume point. `listed` is a rotated file's stats from a listing: if the path no longer has that inode, this throws
 * `RewrittenError`.
 */
export async function openFile<T>(
  path: string,
  readContext: ReadContext<T>,
  resumePoint?: ResumePoint,
  listed?: Stats,
): Promise<OpenFile<T> | undefined> {
  const file = await LocalFile.open(path);
  let cursor: FileCursor<T> | undefined;
  try {
    const stats = await file?.stat();
    if (listed && listed.ino !== stats?.ino) throw new RewrittenError(path);
    if (!file || !stats) return undefined;
    const growing = !listed;
    cursor = await (resumePoint
      ? FileCursor.at(file, resumePoint, readContext, growing)
      : FileCursor.atStart(file, readContext, growing));
    return cursor && { file, stats, cursor };
  } finally {
    if (!cursor) await file?.close();
  }
}

export async function closeFile(opened: OpenFile<unknown> | undefined): Promise<void> {
  opened?.cursor.close();
  await opened?.file.close();
}

/** Whether the file at `path` is the one that the resume point was taken in, or a copy of it. */
export async function matchesResumePoint(
  path: string,
  resumePoint: ResumePoint,
  readContext: ReadContext<unknown>,
): Promise<boolean> {
  const opened = await openFile(path, readContext, resumePoint);
  await closeFile(opened);
  return opened !== undefined;
}

/** Whether only zeros precede a resume point. Such a point would match any other file that starts with a hole. */
export function isInHole({ line, head, tail }: ResumePoint): boolean {
  return (
    line === 1 &&
    [head, tail].every((fingerprint) => fingerprint === fingerprintOf(Buffer.alloc(Number.parseInt(fingerprint, 10))))
  );
}

/** Returns the file's `FileStart`, reading past a leading hole. `head` is the first bytes that its cursor has read. */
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

export async function startOfRotatedFile(
  { path, stats }: RotatedFile,
  readContext: ReadContext<unknown>,
): Promise<FileStart> {
  const opened = (await openFile(path, readContext, undefined, stats))!;
  try {
    return await startOf(opened, await opened.cursor.firstBytes());
  } finally {
    await closeFile(opened);
  }
}
