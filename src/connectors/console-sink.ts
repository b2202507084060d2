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

// Everything that can steer a terminal. Tabs and line breaks are left for `format` to lay text out with.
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

/** Inside JSON text this is an escape for the same character, so JSON keeps its meaning. */
function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Resolves once the text has left the process, so that a slow reader slows the job and nothing piles up. */
function print(text: string): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(text, (error) => {
      if (!error) return resolve();
      // The stream goes on to emit the error, which would end the process if nobody listened.
      process.stdout.once('error', () => {});
      reject(new SetupError(`Standard output cannot be written to (${error.message}).`, { cause: error }));
    });
  });
}
