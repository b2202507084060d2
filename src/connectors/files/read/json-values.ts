import type { SourceJson } from '../../../base/encoding/source-json.js';
import { MAX_NESTING } from '../../../base/limits.js';
import type { Batch } from './batch.js';
import type { Decoder, FileLayout, Nesting, ValuesLayout } from './decoder.js';
import { jsonRecord } from './lines.js';
import type { TextWindow } from './text-window.js';

const BETWEEN_VALUES = /(?:[ \t\r\n,]|\xef\xbb\xbf){0,4096}/y;
const [LF, CR, QUOTE, COMMA, BACKSLASH] = [0x0a, 0x0d, 0x22, 0x2c, 0x5c];
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d];

/**
 * People save arrays as .jsonl and lines as .json, so the extension only settles what the content leaves open.
 * `start` is the start of the file.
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

/** The items of a JSON array, or values that follow one another, on any number of lines. One is in memory at a time. */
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

  /** Whether the cursor is in the array, or in a value that is passed over. */
  get isInside(): boolean {
    return this.inArray || this.skipped !== undefined;
  }

  decode(window: TextWindow, batch: Batch<T>): void {
    while (!batch.full && window.unread > 0) if (!this.step(window, batch)) return;
    if (window.ended && window.unread === 0 && this.isInside) {
      const fault = this.skipped ? 'inside the value that was refused as too long' : 'before its array is closed';
      batch.reject('', window.line, new Error(`The file ends ${fault}: it is cut short, or a bracket is missing.`));
      this.inArray = false;
      this.skipped = undefined;
    }
  }

  /** Consumes one value or some punctuation. False if the window holds too little. */
  step(window: TextWindow, batch: Batch<T>): boolean {
    if (!this.skipped) return passSeparators(window) || this.passBracket(window) || this.takeValue(window, batch);
    this.skip(window, this.skipped);
    return true;
  }

  private skip(window: TextWindow, nesting: Nesting): void {
    const end = valueEnd(window.view, window.cursor, nesting);
    if (end >= 0) this.skipped = undefined;
    window.passTo(end < 0 ? window.view.length : end);
  }

  private passBracket(window: TextWindow): boolean {
    if (window.view.charCodeAt(window.cursor) !== (this.inArray ? CLOSE_ARRAY : OPEN_ARRAY)) return false;
    this.inArray = !this.inArray;
    window.cursor++;
    return true;
  }

  private takeValue(window: TextWindow, batch: Batch<T>): boolean {
    const found = valueEnd(window.view, window.cursor, outside());
    // A stray closing bracket ends a value before it has begun.
    const end = found < 0 ? window.view.length : Math.max(found, window.cursor + 1);
    if (end - window.cursor > window.maxRecordBytes) {
      window.refuseOversized(batch, 'JSON value');
      this.skipped = outside();
      return true;
    }
    if (found < 0 && !window.ended) return false;
    try {
      batch.add(jsonRecord(window.fleetingText(end), this.json), window.line);
    } catch (error) {
      batch.reject(window.raw(end), window.line, error);
      // That one dead letter covers a file that is cut short inside a value.
      if (found < 0) this.inArray = false;
    }
    window.passTo(end);
    return true;
  }
}

/** Consumes spaces and commas, and tells whether there were any. */
export function passSeparators(window: TextWindow): boolean {
  BETWEEN_VALUES.lastIndex = window.cursor;
  BETWEEN_VALUES.test(window.view);
  if (BETWEEN_VALUES.lastIndex === window.cursor) return false;
  window.passTo(BETWEEN_VALUES.lastIndex);
  return true;
}

/** The nesting before a value. */
export function outside(): Nesting {
  return { depth: 0, inString: false, escaped: false };
}

/** Where the value ends, or -1 with `nesting` set to go on from the end of the view. */
function valueEnd(view: string, from: number, nesting: Nesting): number {
  let { depth, inString, escaped } = nesting;
  for (let index = from; index < view.length; index++) {
    const code = view.charCodeAt(index);
    if (inString) {
      if (escaped) escaped = false;
      else if (code === BACKSLASH) escaped = true;
      else if (code === QUOTE) inString = false;
      else if (code === LF || code === CR) {
        // No JSON string holds a line break, so a quote is missing. The brackets at the end of the line were real.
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
