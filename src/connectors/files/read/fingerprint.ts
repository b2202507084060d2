import { createHash } from 'node:crypto';

/**
 * How much of a file's start a head fingerprint covers. It must reach past a header that all of a log's files share.
 */
export const HEAD_BYTES: number = 16 * 1024;
/** How many of the bytes before an offset a tail fingerprint covers. */
export const TAIL_BYTES = 1024;

/** Returns `length:digest` for the bytes. This is a stored format. */
export function fingerprintOf(bytes: Buffer): string {
  return `${bytes.length}:${createHash('sha256').update(bytes).digest('base64url').slice(0, 12)}`;
}

export function startsWithFingerprint(bytes: Buffer, mark: string): boolean {
  return fingerprintOf(bytes.subarray(0, Number.parseInt(mark, 10))) === mark;
}
