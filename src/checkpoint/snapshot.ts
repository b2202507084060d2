import type { Archive, Part } from './archive.js';
import type { Manifest } from './manifest.js';
import { withProgress } from './restore-progress.js';

/** All that a restore writes, laid out for the groups and shards that it is written to. */
export interface Snapshot {
  /** The number of the checkpoint that the job then counts as completed. */
  id: number;
  /** Each log's last finished entry, and its last entry. A log that is left out starts empty. */
  logs: Manifest['logs'];
  /** In base64, like the next two. */
  positions: Manifest['positions'];
  watermarks?: string;
  splits?: string;
  /** The tables' contents and the logs' entries, in the order in which they are applied. */
  parts(): AsyncIterable<Part[]> | Iterable<Part[]>;
}

/** What a job starts from when it has no past. */
export const NOTHING: Snapshot = { id: 0, logs: {}, positions: {}, parts: () => [] };

export function snapshotOf(archive: Archive, manifest: Manifest): Snapshot {
  return {
    ...manifest,
    async *parts() {
      for (const ref of withProgress('writing', manifest.objects)) yield await archive.readObject(ref);
    },
  };
}
