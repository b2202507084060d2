import { inspectSafely, messageOf, printable } from '../base/describe.js';
import { isSetupError, isTerminal, safeError } from '../base/errors.js';
import { writeLog } from '../base/log/log.js';
import { redact } from '../base/log/secrets.js';
import { EXIT, UsageError } from './command.js';

/** A failure whose message is ready to print as it is, such as one that a worker process has already described. */
export class DescribedError extends Error {}

/** The text to print for a failure: only the message if the user can act on it, and otherwise the stack too. */
export function describeFailure(thrown: unknown): string {
  const error = safeError(thrown);
  if (error instanceof DescribedError) return error.message;
  const isExpected =
    error instanceof UsageError || isSetupError(error) || isTerminal(error) || Object(error).name === 'TimeoutError';
  if (isExpected) return printable(redact(messageOf(error)));
  return redact(inspectSafely(error, { depth: 2 }))
    .split('\n')
    .filter((line) => !/^\s+at .*(node:internal|node_modules[\\/]tsx[\\/]).*[^{]$/.test(line))
    .map(printable)
    .join('\n');
}

export function logFailure(error: unknown): void {
  writeLog('error', describeFailure(error).split('\n'));
}

/** Logs uncaught exceptions and exits. Node's own report would ignore the log's format, and might show credentials. */
export function logCrashes(): void {
  process.on('uncaughtException', (error) => {
    // A job that has its own listener decides for itself whether to exit.
    if (process.listenerCount('uncaughtException') > 1) return;
    logFailure(error);
    process.exit(EXIT.failed);
  });
}

/**
 * Flushes the output and exits. A job file may hold open handles, such as a pool, that would keep the process alive.
 */
export async function exit(code: number): Promise<never> {
  for (const stream of [process.stdout, process.stderr]) await new Promise((flushed) => stream.write('', flushed));
  process.exit(code);
}

/** Keeps a closed pipe, as after `| head`, from crashing the process. The write that hits it still gets the error. */
export function tolerateClosedOutput(): void {
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
}
