import { within } from '../../base/async/signal.js';

const CLOSE_PATIENCE_MS = 2000;

/** Closes a reader or a writer once it has opened. One that hangs or fails, at either step, holds no task up. */
export async function closeWhenOpen(opening: Promise<{ close(): Promise<void> }>): Promise<void> {
  await within(
    CLOSE_PATIENCE_MS,
    opening.then((connector) => connector.close()),
  );
}
