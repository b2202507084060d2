import { channel } from 'node:diagnostics_channel';

/** How far a pass over stored objects has come. A restore checks them all before it writes any. */
export interface RestoreProgress {
  pass: 'checking' | 'writing';
  doneBytes: number;
  totalBytes: number;
}

// Only the command line listens. A diagnostics channel avoids passing a callback through every layer in between.
const restores = channel('keyloom:restore');

/** Yields each of `objects`, and publishes the progress before each one. */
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

/** Subscribes to the progress of all restores in this process. The listener gets `undefined` when a pass ends. */
export function onRestoreProgress(listener: (progress: RestoreProgress | undefined) => void): void {
  restores.subscribe((progress) => listener(progress as RestoreProgress | undefined));
}
