import { decode, encode } from '../base/encoding/codec.js';

/** What a split commits together with its records. */
export interface SplitPosition {
  /** The connector's own position. */
  reader: unknown;
  /** How many records it has given. */
  records: number;
  watermark: number;
  /** `unknown` means that nobody has looked lately, so there may be unread records of any time. */
  status: 'active' | 'idle' | 'unknown' | 'done';
  /** The session that found it idle. That finding ends with the session. */
  idleIn?: string;
  /** Part of its messages' ids, so that they differ from those of a forgotten split of the same name. Absent means 0. */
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
