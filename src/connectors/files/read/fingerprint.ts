import { createHash } from 'node:crypto';

/** How much of a file's start a fingerprint covers. It has to reach past a header that all of a log's files share. */
export const HEAD_BYTES: number = 16 * 1024;
/** How much it covers of what precedes a position. */
export const TAIL_BYTES = 1024;

/** Stands for these bytes: their count and their digest. */
export function markOf(bytes: Buffer): string {
  return `${bytes.length}:${createHash('sha256').update(bytes).digest('base64url').slice(0, 12)}`;
}

export function startsWithMark(bytes: Buffer, mark: string): boolean {
  return markOf(bytes.subarray(0, Number.parseInt(mark, 10))) === mark;
}
