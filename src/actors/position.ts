import { decode, encode } from '../encoding/codec.js';

/** What a key group commits besides its tables and its cursor. */
export interface GroupPosition {
  /** How many messages of the entry after the cursor are done. */
  offset: number;
  /** What its stalled keys add to the backlog. */
  stalledBytes: number;
  /** How many dead letters it has ever taken, which numbers the next. */
  deadLetters: number;
  lateRecords: number;
  /** For each operator that streams feed: the watermark it has reached, that of its output, and whether a key is stalled. */
  watermarks: [operator: string, input: number, output: number, stalled: boolean][];
}

type Stored = [number, number, number, number, GroupPosition['watermarks']];

export function encodeGroupPosition(position: GroupPosition): Buffer {
  const { offset, stalledBytes, deadLetters, lateRecords, watermarks } = position;
  return encode([offset, stalledBytes, deadLetters, lateRecords, watermarks] satisfies Stored);
}

export function decodeGroupPosition(bytes: Uint8Array | undefined): GroupPosition {
  const [offset, stalledBytes, deadLetters, lateRecords, watermarks] = bytes ? decode<Stored>(bytes) : [0, 0, 0, 0, []];
  return { offset, stalledBytes, deadLetters, lateRecords, watermarks };
}
