import { decode, encode } from '../base/encoding/codec.js';

/** What a split commits together with its records. It is stored as an array, in the order of these fields. */
export interface SplitPosition {
  /** The connector's own position. */
  reader: unknown;
  /** How many records have been read, which is also the sequence number of the next. */
  records: number;
  /** `-Infinity` until the split has a watermark. */
  watermark: number;
  /**
   * An `active` split holds back the watermark, and one that is `idle` or `done` does not. `unknown` means that no
   * reader has looked lately, so there may be unread records of any event time.
   */
  status: 'active' | 'idle' | 'unknown' | 'done';
  /** The session that found the split idle. Once that session has ended, the status counts as `unknown`. */
  idleIn?: string;
  /** Goes into message ids, so that they differ from those of a deleted split with the same name. Absent means 0. */
  era?: number;
}

export function encodeSplitPosition({ reader, records, watermark, status, idleIn, era }: SplitPosition): Buffer {
  const stored = [reader, records, watermark, status, status === 'idle' ? idleIn : undefined];
  return encode(era ? [...stored, era] : stored);
}

export function decodeSplitPosition(bytes: Uint8Array | undefined): SplitPosition {
  if (!bytes) return { reader: undefined, records: 0, watermark: -Infinity, status: 'active' };
  const [reader, records, watermark, status, idleIn, era] =
    decode<[unknown, number, number, SplitPosition['status'], string?, number?]>(bytes);
  return { reader, records, watermark, status, idleIn, ...(era && { era }) };
}
