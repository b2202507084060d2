import { channel } from 'node:diagnostics_channel';

// Only the command line's supervisor listens, and a channel spares every layer in between an option for it.
const headway = channel('keyloom:crash-headway');

/** Hears whenever a worker of this process has traced a crash to new work, or has set such work aside. */
export function onCrashHeadway(listener: () => void): void {
  headway.subscribe(listener);
}

export function announceHeadway(): void {
  headway.publish(undefined);
}
