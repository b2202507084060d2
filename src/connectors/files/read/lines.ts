import { types } from 'node:util';
import { dismissPromise } from '../../../async/when-known.js';
import { messageOf } from '../../../describe.js';
import { QuickJson } from '../../../encoding/quick-json.js';
import { SetupError } from '../../../errors.js';
import type { Decoder } from './decoder.js';

export function parseJson<T>(text: string): T {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`The text is not valid JSON: ${messageOf(error).replace(/\s+/g, ' ')}`);
  }
}

/** One record a line: what `parse` makes of it, or else its JSON value. Blank lines are skipped. */
export function lineDecoder<T>(parse: ((line: string) => T | null | undefined) | undefined): Decoder<T> {
  const quick = parse ? undefined : new QuickJson();
  return {
    layout: { kind: 'lines' },
    decode(window, batch) {
      while (!batch.full) {
        const end = window.takeableLineEnd(batch);
        if (end < 0) return;
        let record = quick?.parse(window.bytes, window.cursor, end) as T | null | undefined;
        if (record !== undefined) {
          batch.add(record as T, window.line);
          window.passLine(end);
          continue;
        }
        try {
          // JSON.parse copies what it keeps, while a user's function may keep slices of the line.
          const text = parse ? window.text(end) : window.fleetingText(end);
          if (!isBlank(text)) record = parse ? (parse(text) ?? undefined) : parseJson<T>(text);
        } catch (error) {
          batch.reject(window.raw(end), window.line, error);
        }
        if (parse && types.isPromise(record)) throw refusePromise(record);
        if (record !== undefined) batch.add(record as T, window.line);
        window.passLine(end);
      }
    },
  };
}

function isBlank(text: string): boolean {
  const first = text.charCodeAt(0);
  // 0x1a is the end-of-file mark that some Windows tools still append.
  return !(first > 0x20 && first < 0x7f) && (text.trim() === '' || text === '\x1a');
}

function refusePromise(promise: Promise<unknown>): SetupError {
  dismissPromise(promise);
  return new SetupError('The parse function of fileSource returned a promise, but it must not be async.');
}
