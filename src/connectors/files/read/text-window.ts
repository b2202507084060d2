import { isAscii, isUtf8 } from 'node:buffer';
import type { Batch } from './batch.js';
import type { Charset } from './charset.js';
import { TAIL_BYTES } from './fingerprint.js';

const LF = 0x0a;
const CR = 0x0d;
const BYTE_ORDER_MARK = '\xef\xbb\xbf';
const RAW_EXCERPT_BYTES = 1024;

/** Finds a character without searching the same stretch twice, which would make a rare one cost quadratic time. */
class Finder {
  private from = 1;
  private at = 0;

  constructor(
    private readonly view: string,
    private readonly character: string,
  ) {}

  /** The length of the text if there is none. */
  next(from: number): number {
    if (from < this.from || from > this.at) {
      const at = this.view.indexOf(this.character, from);
      this.from = from;
      this.at = at < 0 ? this.view.length : at;
    }
    return this.at;
  }
}

/** The part of a file that is in memory: a little of what was consumed, and what follows it. */
export class TextWindow {
  bytes: Buffer = Buffer.alloc(0);
  /** One character for each byte, so that an index into it is a byte offset. */
  view = '';
  cursor = 0;
  /** The number of the line that the cursor is in. */
  line = 1;
  /** Whether the cursor is inside a line that was refused as too long. */
  skipping = false;
  /** Whether the file ends where the window does. */
  ended = false;
  private base = 0;
  private ascii = true;
  /** Up to here, the bytes are known to be UTF-8. */
  private validEnd = 0;
  private lf = new Finder('', '\n');
  private cr = this.lf;
  private quote = this.lf;

  constructor(
    private readonly charset: Charset,
    readonly maxRecordBytes: number,
  ) {}

  /** How many bytes of the file are consumed. */
  get offset(): number {
    return this.base + this.cursor;
  }

  get unread(): number {
    return this.bytes.length - this.cursor;
  }

  /** The last bytes consumed. */
  get tail(): Buffer {
    return this.bytes.subarray(Math.max(0, this.cursor - TAIL_BYTES), this.cursor);
  }

  /** Starts at `offset`, with `bytes` that begin `before` bytes earlier. */
  resume(bytes: Buffer, before: number, offset: number): void {
    this.base = offset - before;
    this.cursor = before;
    this.load(bytes);
  }

  append(chunks: Buffer[]): void {
    const { tail } = this;
    this.resume(Buffer.concat([tail, this.bytes.subarray(this.cursor), ...chunks]), tail.length, this.offset);
  }

  /** A window on the next `length` bytes, to look ahead with. */
  preview(length: number): TextWindow {
    const copy = new TextWindow(this.charset, this.maxRecordBytes);
    copy.resume(this.bytes.subarray(0, this.cursor + length), this.cursor, this.offset);
    copy.line = this.line;
    copy.ended = this.ended && length >= this.unread;
    return copy;
  }

  private load(bytes: Buffer): void {
    this.bytes = bytes;
    this.view = bytes.toString('latin1');
    this.ascii = isAscii(bytes);
    const ahead = wholeCharacters(bytes.subarray(this.cursor));
    this.validEnd = this.cursor + (!this.ascii && this.charset.trustsUtf8 && isUtf8(ahead) ? ahead.length : 0);
    this.lf = new Finder(this.view, '\n');
    this.cr = new Finder(this.view, '\r');
    this.quote = new Finder(this.view, '"');
  }

  /** Moves past whatever lies between two records, and tells whether there is more. */
  atLineStart(): boolean {
    const { view } = this;
    if (this.skipping) {
      const end = this.lineEnd(this.cursor);
      this.skipping = end < 0;
      if (this.skipping) this.cursor = view.length;
      else this.passLine(end);
    }
    while (this.cursor < view.length) {
      const code = view.charCodeAt(this.cursor);
      // A mark is found in mid-file where files were joined, and zeros where a log was emptied under its writer.
      if (code === 0xef && view.startsWith(BYTE_ORDER_MARK, this.cursor)) this.cursor += BYTE_ORDER_MARK.length;
      else if (code === 0 || (code === LF && view.charCodeAt(this.cursor - 1) === CR)) this.cursor++;
      else return true;
    }
    return false;
  }

  /** The index of the next line break, or of the end of the file; -1 if the window holds neither. */
  lineEnd(from: number): number {
    const end = Math.min(this.lf.next(from), this.cr.next(from));
    return end < this.view.length || this.ended ? end : -1;
  }

  nextQuote(from: number): number {
    return this.quote.next(from);
  }

  /** The end of the line at the cursor, or -1 if it is not to be had. A line over the limit is refused on the way. */
  takeableLineEnd(batch: Batch<unknown>): number {
    while (this.atLineStart()) {
      const end = this.lineEnd(this.cursor);
      if ((end < 0 ? this.unread : end - this.cursor) <= this.maxRecordBytes) return end;
      this.refuseOversized(batch, 'line');
      this.skipping = true;
      if (batch.full) break;
    }
    return -1;
  }

  refuseOversized(batch: Batch<unknown>, what: string): void {
    const limit = this.maxRecordBytes.toLocaleString('en-US');
    const excerpt = this.excerpt();
    const array = /^\s*\{[^[{]*"([\w-]+)"\s*:\s*\[/.exec(excerpt.toString())?.[1];
    const advice = array ? ` If the records are the items of its array, set records: '${array}'.` : '';
    const error = new Error(`The ${what} is longer than the limit of ${limit} bytes (maxLineBytes).${advice}`);
    batch.reject(rawOf(excerpt), this.line, error);
  }

  /** The first bytes after the cursor, for a dead letter that cannot hold all of its input. */
  excerpt(): Buffer {
    const length = Math.min(RAW_EXCERPT_BYTES, this.maxRecordBytes);
    return wholeCharacters(this.bytes.subarray(this.cursor, this.cursor + length));
  }

  /** Consumes the line that ends at `end`, with its line break. */
  passLine(end: number): void {
    this.cursor = Math.min(end + 1, this.view.length);
    if (end < this.view.length) this.line++;
  }

  /** Consumes everything before `end`, counting the line breaks in it. */
  passTo(end: number): void {
    for (let at = this.lineEnd(this.cursor); at >= 0 && at < end; at = this.lineEnd(at + 1)) {
      if (this.view.charCodeAt(at) === CR || this.view.charCodeAt(at - 1) !== CR) this.line++;
    }
    this.cursor = end;
  }

  /** The text from the cursor to `end`, as a string of its own. Throws if it is not in the file's encoding. */
  text(end: number): string {
    if (this.ascii) return this.bytes.toString('latin1', this.cursor, end);
    if (end <= this.validEnd) return this.bytes.toString('utf8', this.cursor, end);
    return this.charset.decode(this.bytes.subarray(this.cursor, end));
  }

  /** The same without a copy. Any part of it that is kept keeps the whole window alive. */
  fleetingText(end: number): string {
    return this.ascii ? this.view.slice(this.cursor, end) : this.text(end);
  }

  /** The input from the cursor to `end`, for a dead letter. */
  raw(end: number): string | Uint8Array {
    return rawOf(this.bytes.subarray(this.cursor, end));
  }
}

function rawOf(bytes: Buffer): string | Uint8Array {
  return isUtf8(bytes) ? bytes.toString() : new Uint8Array(bytes);
}

/** Without a UTF-8 character that is cut at the end. */
function wholeCharacters(bytes: Buffer): Buffer {
  for (let back = 1; back <= 3; back++) {
    const byte = bytes[bytes.length - back] ?? 0;
    if (byte >= 0xc0) return bytes.subarray(0, bytes.length - back);
    if (byte < 0x80) break;
  }
  return bytes;
}
