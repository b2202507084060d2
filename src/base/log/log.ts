import { isThenable } from '../async/when-known.js';
import { messageOf, printable, reportOf, withCauses } from '../describe.js';
import { redact } from './secrets.js';

/** Where a worker reports what it does. `console` fits, and so do most logging libraries. */
export interface Logger {
  /** Something expected has happened. */
  info(message: string): void;
  /** Something is wrong, and the job goes on. */
  warn(message: string): void;
  /** Something has failed. */
  error(message: string): void;
}

export const LOG_FORMATS = ['text', 'json'] as const;
export type LogFormat = (typeof LOG_FORMATS)[number];

type Level = keyof Logger;

const LABELS: Record<Level, string> = { info: '', warn: 'warning: ', error: 'error: ' };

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

/** One entry as it is written. As text, each of `lines` is a line; a break within one is spelt out, so none can be forged. */
export function entryOf(level: Level, lines: string[], job: string | undefined, time: string): string {
  if (logFormat() === 'text')
    return `keyloom: ${LABELS[level]}${lines.map((line) => printable(redact(line))).join('\n')}\n`;
  const entry = { time, level, message: redact(lines.join('\n')), job, pid: process.pid };
  // What `printable` spells out is, inside JSON text, an escape for the same character.
  return `${printable(JSON.stringify(entry))}\n`;
}

function loggerOf(write: (level: Level, message: string) => void): Logger {
  // A connector written in JavaScript may well pass an error.
  const at = (level: Level) => (message: string) =>
    write(level, typeof message === 'string' ? message : withCauses(reportOf(message)));
  return { info: at('info'), warn: at('warn'), error: at('error') };
}

/** Standard output is kept for results. */
export const stderrLogger: Logger = loggerOf((level, message) => writeLog(level, [message]));

/** The logger of a job's worker: the user's `own`, kept from credentials, or else standard error. */
export function jobLogger(job: string, own: Logger | undefined): Logger {
  if (!own) return loggerOf((level, message) => writeLog(level, [message], job));
  return loggerOf((level, message) => {
    // Entries are written in the middle of turns and batches, which a logger's fault must not cut short.
    const fallBack = (error: unknown): void => writeLog(level, [message, `The log failed: ${messageOf(error)}`], job);
    try {
      const written: unknown = own[level](redact(message));
      if (isThenable(written)) written.then(undefined, fallBack);
    } catch (error) {
      fallBack(error);
    }
  });
}
