import { types } from 'node:util';
import { dismissPromise } from '../../../../base/async/when-known.js';
import { enterUserCode } from '../../../../base/crash-watch.js';
import { messageOf } from '../../../../base/describe.js';
import { QuickJson } from '../../../../base/encoding/quick-json.js';
import type { SourceJson } from '../../../../base/encoding/source-json.js';
import { SetupError } from '../../../../base/errors.js';
import type { Decoder } from './decoder.js';

export function jsonRecord<T>(text: string, json: SourceJson): T {
  try {
    return json.parse(text) as T;
  } catch (error) {
    throw new Error(`The text is not valid JSON: ${messageOf(error).replace(/\s+/g, ' ')}`);
  }
}

/** Decodes each line as JSON. */
export function jsonLineDecoder<T>(json: SourceJson): Decoder<T> {
  return lineDecoder((line) => jsonRecord<T>(line, json), new QuickJson());
}

/** Decodes each line with the user's `parse`. */
export function textLineDecoder<T>(parse: (line: string) => T | null | undefined): Decoder<T> {
  return lineDecoder((line) => parse(line) ?? undefined, undefined);
}

/** Decodes line by line, skipping blank lines. `quick` is given only for JSON, and is tried before `parse`. */
function lineDecoder<T>(parse: (line: string) => T | undefined, quick: QuickJson | undefined): Decoder<T> {
  return {
    layout: { kind: 'lines' },
    decode(buffer, batch) {
      while (!batch.full) {
        const end = buffer.nextLineEnd(batch);
        if (end < 0) return;
        let record = quick?.parse(buffer.bytes, buffer.cursor, end) as T | null | undefined;
        if (record !== undefined) {
          batch.add(record as T, buffer.line);
          buffer.consumeLine(end);
          continue;
        }
        try {
          if (!quick) enterUserCode(buffer.line);
          // JSON.parse copies the strings that it returns, but a user's function may keep slices of the line.
          const text = quick ? buffer.textSlice(end) : buffer.text(end);
          if (!isBlank(text)) record = parse(text);
        } catch (error) {
          batch.reject(buffer.raw(end), buffer.line, error);
        }
        if (!quick && types.isPromise(record)) throw asyncParseError(record);
        if (record !== undefined) batch.add(record as T, buffer.line);
        buffer.consumeLine(end);
      }
    },
  };
}

function isBlank(text: string): boolean {
  const first = text.charCodeAt(0);
  // 0x1a is the end-of-file mark that some Windows tools still append.
  return !(first > 0x20 && first < 0x7f) && (text.trim() === '' || text === '\x1a');
}

function asyncParseError(promise: Promise<unknown>): SetupError {
  dismissPromise(promise);
  return new SetupError('The parse function of fileSource returned a promise, but it must not be async.');
}
