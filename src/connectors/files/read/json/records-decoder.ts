import { show } from '../../../../base/describe.js';
import type { SourceJson } from '../../../../base/encoding/source-json.js';
import type { Batch } from '../text/batch.js';
import type { Decoder, RecordsLayout, ValuesLayout } from '../text/decoder.js';
import type { TextBuffer } from '../text/text-buffer.js';
import { consumeSeparators, initialNesting, ValuesDecoder } from './values-decoder.js';

/** Matches a member's name and colon, up to the first character of its value. */
const MEMBER = /("(?:[^"\\\r\n]|\\.)*")\s*:\s*(?=\S)/y;
/** Matches a prefix of `MEMBER`, which more bytes could complete. */
const MEMBER_START = /^"(?:[^"\\\r\n]|\\.)*(?:\\|"\s*(?::\s*)?)?$/;
const MAX_NAME_BYTES = 16 * 1024;

/**
 * Decodes the items of an array inside each top-level object, as in `{ "Records": [...] }`. Only one item is in memory
 * at a time. The object's other members are skipped without being parsed or kept.
 */
export class RecordsDecoder<T> implements Decoder<T> {
  private readonly path: string[];
  private depth: number;
  private found: boolean;
  private inList: boolean;
  /** Decodes the array's items, and skips other values. */
  private values: ValuesDecoder<T>;
  /** The start of the current top-level object, for a dead letter. It is not stored in a position. */
  private opening: { bytes: Buffer; offset: number; line: number } | undefined;

  constructor(
    layout: RecordsLayout,
    private readonly json: SourceJson,
  ) {
    this.path = layout.path;
    this.depth = layout.depth;
    this.found = layout.found;
    this.inList = layout.inList;
    this.values = new ValuesDecoder(layout.values, json);
  }

  /** Creates a decoder from another JSON layout, whose cursor is between two top-level values. */
  static between<T>(layout: ValuesLayout | { kind: 'lines' }, path: string[], json: SourceJson): RecordsDecoder<T> {
    const { inArray = false, skipped = undefined } = layout.kind === 'values' ? layout : {};
    const values: ValuesLayout = { kind: 'values', inArray: false, skipped };
    return new RecordsDecoder({ kind: 'records', path, depth: 0, found: false, inList: inArray, values }, json);
  }

  get layout(): RecordsLayout {
    const { path, depth, found, inList } = this;
    return { kind: 'records', path, depth, found, inList, values: this.values.layout };
  }

  decode(buffer: TextBuffer, batch: Batch<T>): void {
    if (buffer.skipping && !buffer.skipToLineStart()) return;
    let justRejected = false;
    while (!batch.full && buffer.unread > 0) {
      const { length } = batch.rejected;
      const moved = this.values.isInside ? this.values.consumeNext(buffer, batch) : this.consumeNext(buffer, batch);
      if (!moved) return;
      justRejected = batch.rejected.length > length;
    }
    if (!buffer.ended || buffer.unread > 0 || !(this.depth > 0 || this.inList || this.values.isInside)) return;
    // If a truncated last item was just rejected, that dead letter already reports the truncated file.
    if (!justRejected || this.values.isInside) {
      const message = 'The file ends before its JSON is closed: it is cut short, or a bracket is missing.';
      batch.reject('', buffer.line, new Error(message));
    }
    this.depth = 0;
    this.inList = false;
    this.resetValues({ inArray: false });
  }

  /** Consumes one token outside the array of records. Returns false if the buffer holds too little of it. */
  private consumeNext(buffer: TextBuffer, batch: Batch<T>): boolean {
    if (consumeSeparators(buffer)) return true;
    const next = buffer.view[buffer.cursor];
    if (this.depth > 0 && next !== '}') return this.consumeMember(buffer, batch);
    if (this.depth > 0) {
      if (--this.depth === 0 && !this.found) this.rejectObject(buffer, batch);
    } else if (next === '{') {
      this.opening = { bytes: buffer.excerpt(), offset: buffer.offset, line: buffer.line };
      this.depth = 1;
      this.found = false;
    } else if (next === (this.inList ? ']' : '[')) {
      this.inList = !this.inList;
    } else {
      return this.rejectLine(buffer, batch, `an object with ${show(this.path[0])}`);
    }
    buffer.cursor++;
    return true;
  }

  private consumeMember(buffer: TextBuffer, batch: Batch<T>): boolean {
    const ahead = buffer.view.slice(buffer.cursor, buffer.cursor + MAX_NAME_BYTES);
    MEMBER.lastIndex = 0;
    const [member, name] = MEMBER.exec(ahead) ?? [];
    if (!member) {
      if (!buffer.ended && ahead.length < MAX_NAME_BYTES && MEMBER_START.test(ahead)) return false;
      return this.rejectLine(buffer, batch, "a member's name");
    }
    const first = ahead[member.length];
    const wanted = nameOf(name!) === this.path[this.depth - 1];
    const last = this.depth === this.path.length;
    const opens = wanted && first === (last ? '[' : '{');
    // Go serializes an empty list as null, so null counts as the array.
    if (wanted && last && (opens || first === 'n')) this.found = true;
    buffer.consumeTo(buffer.cursor + member.length + Number(opens));
    if (opens && !last) this.depth++;
    else this.resetValues(opens ? { inArray: true } : { inArray: false, skipped: initialNesting() });
    return true;
  }

  private resetValues(state: Omit<ValuesLayout, 'kind'>): void {
    this.values = new ValuesDecoder({ kind: 'values', ...state }, this.json);
  }

  private rejectObject(buffer: TextBuffer, batch: Batch<T>): void {
    const { bytes, offset, line } = this.opening ?? { bytes: Buffer.alloc(0), offset: 0, line: buffer.line };
    const error = new Error(`The object has no array at ${show(this.path.join('.'))}, which the records option names.`);
    batch.reject(bytes.toString('utf8', 0, buffer.offset + 1 - offset), line, error);
  }

  /**
   * Rejects the rest of the line. Malformed JSON has no clear end, so the next line is assumed to start a top-level
   * value.
   */
  private rejectLine(buffer: TextBuffer, batch: Batch<T>, expected: string): boolean {
    const end = buffer.lineEnd(buffer.cursor);
    if (end < 0 && buffer.unread <= buffer.maxRecordBytes) return false;
    const whole = end >= 0 && end - buffer.cursor <= buffer.maxRecordBytes;
    const error = new Error(`Expected ${expected}, so the rest of the line is skipped.`);
    batch.reject(whole ? buffer.raw(end) : buffer.excerpt().toString(), buffer.line, error);
    this.depth = 0;
    buffer.skipping = true;
    buffer.skipToLineStart();
    return true;
  }
}

/** Parses a member's name. `quoted` is its UTF-8 bytes, read as Latin-1. */
function nameOf(quoted: string): string | undefined {
  try {
    return JSON.parse(Buffer.from(quoted, 'latin1').toString());
  } catch {
    return undefined;
  }
}
