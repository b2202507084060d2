import type { Archive } from '../checkpoint/archive.js';
import { randomId } from '../checkpoint/generation.js';
import { parseStored } from '../checkpoint/manifest.js';
import { ROOT_CHARS } from '../dispatcher/lineage.js';
import { FORMAT } from '../redis/record.js';
import type { Provenance } from './folder.js';
import type { SavepointRequest } from './request.js';

/** What the store remembers of one instance of a job, so that it outlasts a loss of Redis. */
export interface InstanceNotes {
  /** Where its savepoint lay when it started from one. */
  from?: string;
  predecessors: string[];
  /** A stop that can no longer be called off. */
  stop?: SavepointRequest;
  /** The savepoint that the stop ended with. */
  stoppedWith?: { id: string; location: string };
}

/**
 * An instance that starts from a savepoint keeps the root of the old one, and so its message ids. The savepoint's id
 * follows, so whatever knows the instance, in Redis or in the store, knows where it came from.
 */
export function instanceFrom({ instance, id }: Provenance): string {
  return instance.slice(0, ROOT_CHARS) + id + randomId(4);
}

export function cameFrom(instance: string, { id }: Provenance): boolean {
  return instance.startsWith(id, ROOT_CHARS);
}

const nameOf = ({ job }: Archive, instance: string): string => `${job}/instances/${instance}.json`;

export async function readNotes(archive: Archive | undefined, instance: string | undefined): Promise<InstanceNotes> {
  const bytes = archive && instance ? await archive.store.get(nameOf(archive, instance)) : undefined;
  if (!bytes) return { predecessors: [] };
  return parseStored<InstanceNotes>(bytes, `${archive!.address}/${nameOf(archive!, instance!)}`);
}

export function writeNotes(archive: Archive, instance: string, notes: InstanceNotes): Promise<void> {
  return archive.store.put(nameOf(archive, instance), Buffer.from(JSON.stringify({ ...notes, format: FORMAT })));
}
