import { inspectSafely, messageOf, printable } from '../base/describe.js';
import { isSetupError, isTerminal, safeError } from '../base/errors.js';
import { writeLog } from '../base/log/log.js';
import { redact } from '../base/log/secrets.js';
import { EXIT, UsageError } from './command.js';

/** A failure that a worker process has already put into words. */
export class DescribedError extends Error {}

/** One sentence for a fault that the user can mend from it; for any other, the stack too. */
export function describeFailure(thrown: unknown): string {
  const error = safeError(thrown);
  if (error instanceof DescribedError) return error.message;
  const isForeseen =
    error instanceof UsageError || isSetupError(error) || isTerminal(error) || Object(error).name === 'TimeoutError';
  if (isForeseen) return printable(redact(messageOf(error)));
  return redact(inspectSafely(error, { depth: 2 }))
    .split('\n')
    .filter((line) => !/^\s+at .*(node:internal|node_modules[\\/]tsx[\\/]).*[^{]$/.test(line))
    .map(printable)
    .join('\n');
}

export function logFailure(error: unknown): void {
  writeLog('error', describeFailure(error).split('\n'));
}

/** Node's own report of an error that nothing catches would be neither in the log's format nor free of credentials. */
export function logCrashes(): void {
  process.on('uncaughtException', (error) => {
    // A job that listens for these itself has taken the decision over.
    if (process.listenerCount('uncaughtException') > 1) return;
    logFailure(error);
    process.exit(EXIT.failed);
  });
}

/** Ends the process once its output has left. A job file may hold handles, such as a pool, that nobody closes. */
export async function exit(code: number): Promise<never> {
  for (const stream of [process.stdout, process.stderr]) await new Promise((flushed) => stream.write('', flushed));
  process.exit(code);
}

/** A reader that leaves early, as `head` does, is reported to whoever writes, and must not crash the process. */
export function tolerateClosedOutput(): void {
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
}
