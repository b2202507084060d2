/*
 * The connectors/files/read/json folder streams records out of JSON documents of any size. JSON Lines needs no scanner,
 * and is decoded by text/lines.ts.
 *
 * `ValuesDecoder` finds the end of each value by counting brackets outside strings, and only then parses the value. It
 * reads the items of a top-level array, or values that follow one another. records-decoder.ts walks down to an array
 * inside each top-level object, for the `records` option, and reads that array with a `ValuesDecoder`.
 *
 * Invariants:
 * - At most `maxLineBytes` of a value are kept. A longer value is rejected and skipped as it streams by.
 * - The scanner's state is in the stored layout, so a read can resume inside an array or a skipped value.
 * - A truncated file gives a dead letter, and never ends silently.
 */

import type { SourceJson } from '../../../../base/encoding/source-json.js';
import { MAX_NESTING } from '../../../../base/limits.js';
import type { Batch } from '../text/batch.js';
import type { Decoder, FileLayout, Nesting, ValuesLayout } from '../text/decoder.js';
import { jsonRecord } from '../text/lines.js';
import type { TextBuffer } from '../text/text-buffer.js';

const BETWEEN_VALUES = /(?:[ \t\r\n,]|\xef\xbb\xbf){0,4096}/y;
const [LF, CR, QUOTE, COMMA, BACKSLASH] = [0x0a, 0x0d, 0x22, 0x2c, 0x5c];
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d];

/**
 * Chooses between JSON Lines and free-form JSON from `start`, the start of the file. People save arrays as .jsonl and
 * lines as .json, so the extension decides only if the content does not.
 */
export function jsonLayout(start: string, extension: 'json' | 'jsonl'): FileLayout {
  const text = start.replace(/^\xef\xbb\xbf/, '').trimStart();
  const [first = '', second] = text.split(/\s*[\r\n]\s*/, 2);
  let lines: boolean;
  if (first === '[' || (first === '{' && !second?.startsWith('{'))) lines = false;
  else if (!first.startsWith('[')) lines = extension === 'jsonl' || isJson(first);
  else if (second?.startsWith('[') && isJson(first)) lines = true;
  else lines = extension === 'jsonl' && !/^\[\s*\{/.test(first);
  return lines ? { kind: 'lines' } : { kind: 'values', inArray: false };
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Decodes the items of a JSON array, or values that follow one another, on any number of lines. */
export class ValuesDecoder<T> implements Decoder<T> {
  private inArray: boolean;
  private skipped: Nesting | undefined;

  constructor(
    { inArray, skipped }: ValuesLayout,
    private readonly json: SourceJson,
  ) {
    this.inArray = inArray;
    this.skipped = skipped && { ...skipped };
  }

  get layout(): ValuesLayout {
    const { inArray, skipped } = this;
    return skipped ? { kind: 'values', inArray, skipped: { ...skipped } } : { kind: 'values', inArray };
  }

  /** Whether the cursor is in the array, or in a value that is being skipped. */
  get isInside(): boolean {
    return this.inArray || this.skipped !== undefined;
  }

  decode(buffer: TextBuffer, batch: Batch<T>): void {
    while (!batch.full && buffer.unread > 0) if (!this.consumeNext(buffer, batch)) return;
    if (buffer.ended && buffer.unread === 0 && this.isInside) {
      const where = this.skipped ? 'inside the value that was refused as too long' : 'before its array is closed';
      batch.reject('', buffer.line, new Error(`The file ends ${where}: it is cut short, or a bracket is missing.`));
      this.inArray = false;
      this.skipped = undefined;
    }
  }

  /** Consumes one value or some punctuation. Returns false if the buffer holds too little data. */
  consumeNext(buffer: TextBuffer, batch: Batch<T>): boolean {
    if (!this.skipped)
      return consumeSeparators(buffer) || this.consumeBracket(buffer) || this.consumeValue(buffer, batch);
    this.skip(buffer, this.skipped);
    return true;
  }

  private skip(buffer: TextBuffer, nesting: Nesting): void {
    const end = valueEnd(buffer.view, buffer.cursor, nesting);
    if (end >= 0) this.skipped = undefined;
    buffer.consumeTo(end < 0 ? buffer.view.length : end);
  }

  private consumeBracket(buffer: TextBuffer): boolean {
    if (buffer.view.charCodeAt(buffer.cursor) !== (this.inArray ? CLOSE_ARRAY : OPEN_ARRAY)) return false;
    this.inArray = !this.inArray;
    buffer.cursor++;
    return true;
  }

  private consumeValue(buffer: TextBuffer, batch: Batch<T>): boolean {
    const found = valueEnd(buffer.view, buffer.cursor, initialNesting());
    // A stray closing bracket gives an empty value. Consume at least one character, to make progress.
    const end = found < 0 ? buffer.view.length : Math.max(found, buffer.cursor + 1);
    if (end - buffer.cursor > buffer.maxRecordBytes) {
      buffer.rejectOversized(batch, 'JSON value');
      this.skipped = initialNesting();
      return true;
    }
    if (found < 0 && !buffer.ended) return false;
    try {
      batch.add(jsonRecord(buffer.textSlice(end), this.json), buffer.line);
    } catch (error) {
      batch.reject(buffer.raw(end), buffer.line, error);
      // The file is truncated inside this value. One dead letter is enough, so do not report the open array too.
      if (found < 0) this.inArray = false;
    }
    buffer.consumeTo(end);
    return true;
  }
}

/** Consumes whitespace, commas and byte-order marks. Returns whether there were any. */
export function consumeSeparators(buffer: TextBuffer): boolean {
  BETWEEN_VALUES.lastIndex = buffer.cursor;
  BETWEEN_VALUES.test(buffer.view);
  if (BETWEEN_VALUES.lastIndex === buffer.cursor) return false;
  buffer.consumeTo(BETWEEN_VALUES.lastIndex);
  return true;
}

/** The scanner's state before a value. */
export function initialNesting(): Nesting {
  return { depth: 0, inString: false, escaped: false };
}

/**
 * Returns the index at which the value ends. If `view` ends first, returns -1 and saves the scanner's state in
 * `nesting`.
 */
function valueEnd(view: string, from: number, nesting: Nesting): number {
  let { depth, inString, escaped } = nesting;
  for (let index = from; index < view.length; index++) {
    const code = view.charCodeAt(index);
    if (inString) {
      if (escaped) escaped = false;
      else if (code === BACKSLASH) escaped = true;
      else if (code === QUOTE) inString = false;
      else if (code === LF || code === CR) {
        // A JSON string cannot hold a line break, so a quote is missing. Count the closing brackets at the end of the
        // line, which were not really inside the string.
        inString = false;
        for (let back = index - 1; back > index - MAX_NESTING && '}], '.includes(view[back]!); back--) {
          if (view[back] === '}' || view[back] === ']') depth--;
        }
        if (depth <= 0) return index;
      }
    } else if (code === QUOTE) inString = true;
    else if (code === OPEN_OBJECT || code === OPEN_ARRAY) depth++;
    else if (code === CLOSE_OBJECT || code === CLOSE_ARRAY) {
      if (depth === 0) return index;
      if (--depth === 0) return index + 1;
    } else if (depth === 0 && (code === COMMA || code === LF || code === CR)) return index;
  }
  Object.assign(nesting, { depth, inString, escaped });
  return -1;
}
