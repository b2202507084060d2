import { channel } from 'node:diagnostics_channel';

/** How far a pass over stored objects has come. A restore checks them all before it writes any. */
export interface RestoreProgress {
  pass: 'checking' | 'writing';
  doneBytes: number;
  totalBytes: number;
}

// Only the command line listens, and a channel spares every layer in between an option for it.
const restores = channel('keyloom:restore');

/** Goes through `objects`, and tells of each step. */
export function* withProgress<Ref extends { bytes: number }>(
  pass: RestoreProgress['pass'],
  objects: readonly Ref[],
): Generator<Ref> {
  const totalBytes = objects.reduce((sum, { bytes }) => sum + bytes, 0);
  let doneBytes = 0;
  try {
    for (const object of objects) {
      restores.publish({ pass, doneBytes, totalBytes });
      yield object;
      doneBytes += object.bytes;
    }
  } finally {
    restores.publish(undefined);
  }
}

/** Hears of the restores in this process from now on. `undefined` ends a pass. */
export function onRestoreProgress(listener: (progress: RestoreProgress | undefined) => void): void {
  restores.subscribe((progress) => listener(progress as RestoreProgress | undefined));
}
