import { show } from '../base/describe.js';
import { toJsonText } from '../base/encoding/json-text.js';
import { SetupError } from '../base/errors.js';
import { checkFunction, checkOptions } from '../base/settings.js';
import type { Sink, SinkBatch } from '../streams/sink.js';

/** Options of {@link consoleSink}. */
export interface ConsoleSinkOptions<T> {
  /** Turns a record into the text to print, without the final line break. The default is JSON. */
  format?: (record: T) => string;
}

// Control and bidirectional-override characters, which could manipulate a terminal. Tabs and line breaks are allowed,
// so that `format` can lay text out.
const CONTROLS = /[^\P{Cc}\t\n]|[\u202a-\u202e\u2066-\u2069]/gu;

/**
 * Prints each record on standard output as a line of JSON, as soon as it is committed.
 * It is at-least-once: after a crash, the last records may be printed again.
 */
export function consoleSink<T>(options: ConsoleSinkOptions<T> = {}): Sink<T> {
  checkOptions(options, 'consoleSink', ['format']);
  const format = checkFunction(options.format ?? toJsonText, 'The format of consoleSink');

  async function write(batch: SinkBatch<T>): Promise<void> {
    for await (const { records } of batch.chunks) {
      let text = '';
      for (const record of records) {
        try {
          const line: unknown = format(record);
          if (typeof line !== 'string') throw new Error(`The format of consoleSink returned ${show(line)}, not text.`);
          text += `${line}\n`;
        } catch (error) {
          batch.reject(record, error);
        }
      }
      if (text) await print(text.replace(CONTROLS, escaped));
    }
  }

  return { delivery: 'on-commit', open: async () => ({ write, close: async () => {} }) };
}

/** Returns the character's `\uXXXX` escape. Escaped JSON therefore still parses to the same value. */
function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Resolves once the text is flushed, so that a slow consumer of stdout causes backpressure instead of buffering. */
function print(text: string): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(text, (error) => {
      if (!error) return resolve();
      // The stream also emits the error as an event, which would crash the process without a listener.
      process.stdout.once('error', () => {});
      reject(new SetupError(`Standard output cannot be written to (${error.message}).`, { cause: error }));
    });
  });
}
