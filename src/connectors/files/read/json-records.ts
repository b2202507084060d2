import { show } from '../../../base/describe.js';
import type { SourceJson } from '../../../base/encoding/source-json.js';
import type { Batch } from './batch.js';
import type { Decoder, RecordsLayout, ValuesLayout } from './decoder.js';
import { outside, passSeparators, ValuesDecoder } from './json-values.js';
import type { TextWindow } from './text-window.js';

/** A member's name and colon, up to the first character of its value. */
const MEMBER = /("(?:[^"\\\r\n]|\\.)*")\s*:\s*(?=\S)/y;
/** Text that more bytes could still turn into the above. */
const MEMBER_START = /^"(?:[^"\\\r\n]|\\.)*(?:\\|"\s*(?::\s*)?)?$/;
const MAX_NAME_BYTES = 16 * 1024;

/**
 * The items of an array that lies inside each top-level object, as in `{ "Records": [...] }`. One item is in memory at a
 * time. The object's other members are passed over without being parsed or kept.
 */
export class RecordsDecoder<T> implements Decoder<T> {
  private readonly path: string[];
  private depth: number;
  private found: boolean;
  private inList: boolean;
  /** Reads the array, and passes over other values. */
  private values: ValuesDecoder<T>;
  /** The start of the present top-level object, for its dead letter. It is not kept in a position. */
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

  /** Starts between two top-level values, where any other JSON layout stands. */
  static between<T>(layout: ValuesLayout | { kind: 'lines' }, path: string[], json: SourceJson): RecordsDecoder<T> {
    const { inArray = false, skipped = undefined } = layout.kind === 'values' ? layout : {};
    const values: ValuesLayout = { kind: 'values', inArray: false, skipped };
    return new RecordsDecoder({ kind: 'records', path, depth: 0, found: false, inList: inArray, values }, json);
  }

  get layout(): RecordsLayout {
    const { path, depth, found, inList } = this;
    return { kind: 'records', path, depth, found, inList, values: this.values.layout };
  }

  decode(window: TextWindow, batch: Batch<T>): void {
    if (window.skipping && !window.atLineStart()) return;
    let refused = false;
    while (!batch.full && window.unread > 0) {
      const { length } = batch.rejected;
      const moved = this.values.isInside ? this.values.step(window, batch) : this.step(window, batch);
      if (!moved) return;
      refused = batch.rejected.length > length;
    }
    if (!window.ended || window.unread > 0 || !(this.depth > 0 || this.inList || this.values.isInside)) return;
    // The dead letter of an item that is cut short covers the whole file.
    if (!refused || this.values.isInside) {
      const fault = 'The file ends before its JSON is closed: it is cut short, or a bracket is missing.';
      batch.reject('', window.line, new Error(fault));
    }
    this.depth = 0;
    this.inList = false;
    this.enter({ inArray: false });
  }

  /** Consumes one piece outside the array. False if the window holds too little of it. */
  private step(window: TextWindow, batch: Batch<T>): boolean {
    if (passSeparators(window)) return true;
    const next = window.view[window.cursor];
    if (this.depth > 0 && next !== '}') return this.takeMember(window, batch);
    if (this.depth > 0) {
      if (--this.depth === 0 && !this.found) this.refuseObject(window, batch);
    } else if (next === '{') {
      this.opening = { bytes: window.excerpt(), offset: window.offset, line: window.line };
      this.depth = 1;
      this.found = false;
    } else if (next === (this.inList ? ']' : '[')) {
      this.inList = !this.inList;
    } else {
      return this.refuseLine(window, batch, `an object with ${show(this.path[0])}`);
    }
    window.cursor++;
    return true;
  }

  private takeMember(window: TextWindow, batch: Batch<T>): boolean {
    const ahead = window.view.slice(window.cursor, window.cursor + MAX_NAME_BYTES);
    MEMBER.lastIndex = 0;
    const [member, name] = MEMBER.exec(ahead) ?? [];
    if (!member) {
      if (!window.ended && ahead.length < MAX_NAME_BYTES && MEMBER_START.test(ahead)) return false;
      return this.refuseLine(window, batch, "a member's name");
    }
    const first = ahead[member.length];
    const wanted = nameOf(name!) === this.path[this.depth - 1];
    const last = this.depth === this.path.length;
    const opens = wanted && first === (last ? '[' : '{');
    // Go writes an empty list as null.
    if (wanted && last && (opens || first === 'n')) this.found = true;
    window.passTo(window.cursor + member.length + Number(opens));
    if (opens && !last) this.depth++;
    else this.enter(opens ? { inArray: true } : { inArray: false, skipped: outside() });
    return true;
  }

  private enter(state: Omit<ValuesLayout, 'kind'>): void {
    this.values = new ValuesDecoder({ kind: 'values', ...state }, this.json);
  }

  private refuseObject(window: TextWindow, batch: Batch<T>): void {
    const { bytes, offset, line } = this.opening ?? { bytes: Buffer.alloc(0), offset: 0, line: window.line };
    const error = new Error(`The object has no array at ${show(this.path.join('.'))}, which the records option names.`);
    batch.reject(bytes.toString('utf8', 0, window.offset + 1 - offset), line, error);
  }

  /** Nothing tells where broken JSON ends, so the next line is taken to start a top-level value. */
  private refuseLine(window: TextWindow, batch: Batch<T>, expected: string): boolean {
    const end = window.lineEnd(window.cursor);
    if (end < 0 && window.unread <= window.maxRecordBytes) return false;
    const whole = end >= 0 && end - window.cursor <= window.maxRecordBytes;
    const error = new Error(`Expected ${expected}, so the rest of the line is skipped.`);
    batch.reject(whole ? window.raw(end) : window.excerpt().toString(), window.line, error);
    this.depth = 0;
    window.skipping = true;
    window.atLineStart();
    return true;
  }
}

/** `quoted` has one character for each byte. */
function nameOf(quoted: string): string | undefined {
  try {
    return JSON.parse(Buffer.from(quoted, 'latin1').toString());
  } catch {
    return undefined;
  }
}
