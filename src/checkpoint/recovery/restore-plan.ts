import type { Archive, ObjectPart } from '../archive.js';
import type { Manifest } from '../manifest.js';
import { type RestoreProgress, withProgress } from '../restore-progress.js';

const READS_AT_ONCE = 4;

/** All that a restore writes, laid out for the groups and shards that it is written to. */
export interface RestorePlan {
  /** The number of the checkpoint that the job then counts as completed. */
  id: number;
  /** Each log's last finished entry, and its last entry. A log that is left out starts empty. */
  logs: Manifest['logs'];
  /** In base64, as are `watermarks` and `splits`. */
  positions: Manifest['positions'];
  watermarks?: string;
  splits?: string;
  /** The tables' contents and the logs' entries, in the order in which they are applied. */
  parts(): AsyncIterable<ObjectPart[]> | Iterable<ObjectPart[]>;
}

/** The plan for a job that has no checkpoint. */
export const EMPTY_PLAN: RestorePlan = { id: 0, logs: {}, positions: {}, parts: () => [] };

export function restorePlanOf(archive: Archive, manifest: Manifest): RestorePlan {
  return { ...manifest, parts: () => readObjects(archive, manifest, 'writing') };
}

/** Yields the parts of each object in order. The next few objects are prefetched, since a store may be slow. */
export async function* readObjects(
  archive: Archive,
  { objects }: Manifest,
  pass: RestoreProgress['pass'],
): AsyncGenerator<ObjectPart[]> {
  const reading: Promise<ObjectPart[]>[] = [];
  let next = 0;
  for (const _ of withProgress(pass, objects)) {
    while (next < objects.length && reading.length < READS_AT_ONCE) {
      reading.push(archive.readObject(objects[next++]!));
      // Avoids an unhandled rejection. The error is thrown when this read is awaited, unless an earlier one fails.
      reading.at(-1)!.catch(() => {});
    }
    yield await reading.shift()!;
  }
}
