import { within } from '../../base/async/signal.js';

const CLOSE_TIMEOUT_MS = 2000;

/**
 * Closes a reader or a writer once it has opened. Errors are ignored and the wait is bounded, so that a connector that
 * fails or hangs in either step cannot block its task.
 */
export async function closeWhenOpen(opening: Promise<{ close(): Promise<void> }>): Promise<void> {
  await within(
    CLOSE_TIMEOUT_MS,
    opening.then((connector) => connector.close()),
  );
}
