/*
 * The base/log folder writes Keyloom's log: to standard error, as text or as JSON lines, or to the user's own logger.
 * This file formats and routes entries. `secrets.ts` removes credentials from them. `handler-log.ts` does the
 * same job for `ctx.log`, whose entries (`entry.ts`) have fields, which `fields.ts` turns into bounded JSON data.
 *
 * - Every entry passes through `redact`, because it may quote the error of a library or of user code.
 * - On standard error control characters are escaped, so text from a record cannot forge an entry or control a
 *   terminal.
 * - A user's logger that throws or rejects never interrupts the caller. The entry then goes to standard error.
 * - Nothing is logged to standard output, which is kept for results.
 */
import { isThenable } from '../async/when-known.js';
import { messageOf, printable, reportOf, withCauses } from '../describe.js';
import type { LogEntry, LogLevel } from './entry.js';
import { redact } from './secrets.js';

/**
 * Where a worker reports what it does. `console` fits, and so do most logging libraries. A pino logger receives the
 * fields of `ctx.log` as fields. Any other gets them at the end of the message, unless it has `logEntry`.
 */
export interface Logger {
  /** Something expected has happened. */
  info(message: string): void;
  /** Something is wrong, and the job goes on. */
  warn(message: string): void;
  /** Something has failed. */
  error(message: string): void;
  /** Takes what handlers give to `ctx.log.debug`. Without it, that is dropped. */
  debug?(message: string): void;
  /** Takes the entries of `ctx.log` with their fields apart, in place of the other methods. */
  logEntry?(entry: LogEntry): void;
}

export const LOG_FORMATS = ['text', 'json'] as const;
export type LogFormat = (typeof LOG_FORMATS)[number];

type Level = Exclude<LogLevel, 'debug'>;

export const LABELS: Record<LogLevel, string> = { debug: 'debug: ', info: '', warn: 'warning: ', error: 'error: ' };

let chosenFormat: LogFormat | undefined;

/** `undefined` leaves the choice to `KEYLOOM_LOG_FORMAT`, and then to whether standard error is a terminal. */
export function chooseLogFormat(format: LogFormat | undefined): void {
  chosenFormat = format;
}

export function logFormat(): LogFormat {
  const named = LOG_FORMATS.find((format) => format === process.env.KEYLOOM_LOG_FORMAT);
  return chosenFormat ?? named ?? (process.stderr.isTTY ? 'text' : 'json');
}

export function writeLog(level: Level, lines: string[], job?: string): void {
  process.stderr.write(entryOf(level, lines, job, new Date().toISOString()));
}

/** Formats one entry. In the text format each of `lines` gets a line, and line breaks within it are escaped. */
export function entryOf(level: Level, lines: string[], job: string | undefined, time: string): string {
  if (logFormat() === 'text')
    return `keyloom: ${LABELS[level]}${lines.map((line) => printable(redact(line))).join('\n')}\n`;
  const entry = { time, level, message: redact(lines.join('\n')), job, pid: process.pid };
  // The escapes that `printable` writes are valid JSON for the same characters.
  return `${printable(JSON.stringify(entry))}\n`;
}

function loggerOf(write: (level: Level, message: string) => void): Logger {
  // A connector written in JavaScript may pass an error instead of a string.
  const at = (level: Level) => (message: string) =>
    write(level, typeof message === 'string' ? message : withCauses(reportOf(message)));
  return { info: at('info'), warn: at('warn'), error: at('error') };
}

/** The logger for entries that belong to no job. */
export const stderrLogger: Logger = loggerOf((level, message) => writeLog(level, [message]));

/** The logger of a job's worker: the user's `own`, with credentials redacted, or else standard error. */
export function jobLogger(job: string, own: Logger | undefined): Logger {
  if (!own) return loggerOf((level, message) => writeLog(level, [message], job));
  return loggerOf((level, message) => {
    // Entries are written in the middle of turns and batches, which a logger's error must not interrupt.
    const fallBack = (error: unknown): void => writeLog(level, [message, `The log failed: ${messageOf(error)}`], job);
    try {
      const written: unknown = own[level](redact(message));
      if (isThenable(written)) written.then(undefined, fallBack);
    } catch (error) {
      fallBack(error);
    }
  });
}
