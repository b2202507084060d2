import type { Stats } from 'node:fs';
import { markOf, startsWithMark } from './fingerprint.js';

/** What tells a file from the others of its log. */
export interface FileStart {
  /** Its first bytes. */
  head: Buffer;
  /**
   * If those are all zeros: how many zeros there are, and the first bytes after them. A log that is emptied under a
   * writer without O_APPEND starts with such a hole, and so does every later copy of it.
   */
  body?: Buffer;
}

/** A file of a followed log that needs no more reading, with the marks of its `FileStart`. */
interface PastFile {
  head: string;
  body?: string;
  inode: number;
  modifiedMs: number;
}

/** Which rotated files are behind us: those listed, and all last written at or before `sinceMs`. A stored format. */
export interface History {
  past: PastFile[];
  sinceMs: number;
  /** Set once the log has been seen to rotate to names such as `app.1.log`. */
  numbered?: true;
}

export const MAX_PAST_FILES = 16;

export function withPast(history: History, { head, body }: FileStart, { ino, mtimeMs }: Stats): History {
  const past = [
    ...history.past,
    { head: markOf(head), ...(body && { body: markOf(body) }), inode: ino, modifiedMs: mtimeMs },
  ];
  const dropped = past.length > MAX_PAST_FILES ? past.shift() : undefined;
  return { ...history, past, sinceMs: Math.max(history.sinceMs, dropped?.modifiedMs ?? 0) };
}

export function isPast({ past }: History, { head, body }: FileStart, { ino, mtimeMs }: Stats): boolean {
  const bytes = body ?? head;
  const [mark, headMark] = [markOf(bytes), markOf(head)];
  return past.some((file) => {
    // Earlier versions noted only the zeros, which leaves the time to go by.
    if (body && !file.body) return file.head === headMark && mtimeMs <= file.modifiedMs;
    const known = file.body ?? file.head;
    // Only the very same file may have grown: another that starts alike merely shares a header.
    return known === mark || (file.inode === ino && !known.startsWith('0:') && startsWithMark(bytes, known));
  });
}

/** Whether `file` starts with all that is known of `copy`. */
export function startsAs(file: FileStart, copy: FileStart): boolean {
  const [whole, part] = copy.body ? [file.body, copy.body] : [file.head, copy.head];
  return whole?.subarray(0, part.length).equals(part) ?? false;
}
