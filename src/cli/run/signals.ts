import { constants } from 'node:os';
import { stderrLogger } from '../../base/log/log.js';

export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * A second SIGINT within this time is ignored: one Ctrl-C arrives twice when a parent, such as npm, forwards it as
 * well.
 */
const DUPLICATE_SIGNAL_MS = 1000;

export const exitCodeFor = (signal: NodeJS.Signals): number => 128 + constants.signals[signal];

/** Aborts on the first request to stop, with the signal's name as reason. A second Ctrl-C ends the process. */
export function stopRequests(): AbortSignal {
  const controller = new AbortController();
  let firstAt = 0;
  for (const signal of STOP_SIGNALS) {
    process.on(signal, () => {
      if (!controller.signal.aborted) {
        firstAt = performance.now();
        controller.abort(signal);
        stderrLogger.info(`Stopping on ${signal}.`);
      } else if (signal === 'SIGINT' && performance.now() - firstAt > DUPLICATE_SIGNAL_MS) {
        process.exit(exitCodeFor(signal));
      }
    });
  }
  return controller.signal;
}

export function whenAborted(signal: AbortSignal): Promise<undefined> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve(undefined);
    else signal.addEventListener('abort', () => resolve(undefined));
  });
}
