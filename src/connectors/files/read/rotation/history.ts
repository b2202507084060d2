import type { Stats } from 'node:fs';
import { fingerprintOf, startsWithFingerprint } from '../fingerprint.js';

/** The start of a file, which tells it from the other files of its log. */
export interface FileStart {
  /** The file's first bytes. */
  head: Buffer;
  /**
   * Set only if `head` is all zeros: the number of zeros, and the first bytes after them. A log that `copytruncate`
   * empties under a writer without O_APPEND starts with such a hole, and so does every later copy of it.
   */
  body?: Buffer;
}

/** A file of a followed log that needs no more reading. `head` and `body` are fingerprints of its `FileStart`. */
interface PastFile {
  head: string;
  body?: string;
  inode: number;
  modifiedMs: number;
}

/**
 * Which rotated files are past: the listed ones, and all last modified at or before `sinceMs`. This is a stored format.
 */
export interface History {
  past: PastFile[];
  sinceMs: number;
  /** Set once the log has been seen to rotate to names such as `app.1.log`. */
  numbered?: true;
}

export const MAX_PAST_FILES = 16;

/** The list grows up to this while its files have the newest one's modification time. */
export const MAX_TIED_FILES = 1024;

/**
 * Adds a file to the history. When the list is full, its oldest files are dropped and `sinceMs` covers them instead.
 * Those as new as the added file stay, because `sinceMs` would also cover unread files of that same time.
 */
export function withPast(history: History, { head, body }: FileStart, { ino, mtimeMs }: Stats): History {
  const past = [
    ...history.past,
    { head: fingerprintOf(head), ...(body && { body: fingerprintOf(body) }), inode: ino, modifiedMs: mtimeMs },
  ];
  let { sinceMs } = history;
  while (past.length > (past[0]!.modifiedMs === mtimeMs ? MAX_TIED_FILES : MAX_PAST_FILES))
    sinceMs = Math.max(sinceMs, past.shift()!.modifiedMs);
  return { ...history, past, sinceMs };
}

export function isPast({ past }: History, { head, body }: FileStart, { ino, mtimeMs }: Stats): boolean {
  const bytes = body ?? head;
  const [fingerprint, headFingerprint] = [fingerprintOf(bytes), fingerprintOf(head)];
  return past.some((file) => {
    // Older versions fingerprinted only the zeros, so the modification time has to decide.
    if (body && !file.body) return file.head === headFingerprint && mtimeMs <= file.modifiedMs;
    const known = file.body ?? file.head;
    // A matching prefix counts only for the same inode, which may have grown. Another file may just share a header.
    return (
      known === fingerprint || (file.inode === ino && !known.startsWith('0:') && startsWithFingerprint(bytes, known))
    );
  });
}

/** Whether `file` starts with all the known bytes of `copy`. */
export function startsWithCopy(file: FileStart, copy: FileStart): boolean {
  const [whole, part] = copy.body ? [file.body, copy.body] : [file.head, copy.head];
  return whole?.subarray(0, part.length).equals(part) ?? false;
}
