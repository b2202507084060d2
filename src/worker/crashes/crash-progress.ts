import { channel } from 'node:diagnostics_channel';

// The command line's supervisor gives up on workers that keep dying, unless their deaths are leading to the bad record.
// A diagnostics channel tells it so without an option in every layer in between.
const progress = channel('keyloom:crash-headway');

/**
 * Calls `listener` when a worker of this process sees a new suspect reported, or has committed a verdict's dead letter.
 */
export function onCrashProgress(listener: () => void): void {
  progress.subscribe(listener);
}

export function announceCrashProgress(): void {
  progress.publish(undefined);
}
