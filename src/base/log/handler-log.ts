import { isThenable } from '../async/when-known.js';
import { messageOf, printable } from '../describe.js';
import type { LogEntry, LogLevel, WriteHandlerLog } from './entry.js';
import { lineOf, logEntryOf } from './fields.js';
import { LABELS, type Logger, logFormat, writeLog } from './log.js';

const LEVELS: readonly LogLevel[] = ['debug', 'info', 'warn', 'error'];

/** The part of a pino logger that is used here. Its methods take the fields before the message. */
type Pino = Record<LogLevel, (fields: object, message: string) => unknown> & {
  isLevelEnabled(level: LogLevel): boolean;
};

/** Where entries go. `takes` is asked first, since masking the credentials of an entry is costly. */
interface Destination {
  takes(level: LogLevel): boolean;
  write(entry: LogEntry): unknown;
}

/** Writes what handlers log: to the user's `own` logger, or else to standard error. */
export function handlerLog(job: string, own: Logger | undefined): WriteHandlerLog {
  const destination = own ? destinationOf(own) : standardError();
  return (level, message, fields, origin) => {
    let entry: LogEntry | undefined;
    const fallBack = (error: unknown): void => {
      writeToStandardError(entry ?? logEntryOf(level, message, fields, origin));
      writeLog('warn', [`The log failed: ${messageOf(error)}`], job);
    };
    try {
      if (!destination.takes(level)) return;
      entry = logEntryOf(level, message, fields, origin);
      const written = destination.write(entry);
      if (isThenable(written)) written.then(undefined, fallBack);
    } catch (error) {
      fallBack(error);
    }
  };
}

function destinationOf(own: Logger): Destination {
  if (typeof own.logEntry === 'function') return { takes: () => true, write: (entry) => own.logEntry!(entry) };
  if (isPino(own)) {
    const pino: Pino = own;
    return {
      takes: (level) => pino.isLevelEnabled(level),
      write: ({ level, message, fields }) => pino[level](fields, message),
    };
  }
  return {
    takes: (level) => level !== 'debug' || typeof own.debug === 'function',
    write: (entry) => own[entry.level]!(printable(lineOf(entry))),
  };
}

/** Winston has `isLevelEnabled` too, and takes the message first, but it has no `bindings`. */
function isPino(logger: object): logger is Pino {
  const { bindings, isLevelEnabled } = logger as Record<string, unknown>;
  return typeof bindings === 'function' && typeof isLevelEnabled === 'function';
}

function standardError(): Destination {
  const least = LEVELS.find((level) => level === process.env.KEYLOOM_LOG_LEVEL?.toLowerCase()) ?? 'info';
  return { takes: (level) => LEVELS.indexOf(level) >= LEVELS.indexOf(least), write: writeToStandardError };
}

function writeToStandardError(entry: LogEntry): void {
  const { level, message, fields } = entry;
  const line =
    logFormat() === 'text'
      ? `keyloom: ${LABELS[level]}${lineOf(entry)}`
      : JSON.stringify({ time: new Date().toISOString(), level, message, ...fields, pid: process.pid });
  process.stderr.write(`${printable(line)}\n`);
}
