import { randomId } from '../../base/random-id.js';
import { ROOT_CHARS } from '../../dispatcher/lineage.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { Archive } from '../archive.js';
import { ORIGIN_CHARS } from '../instance-id.js';
import { checkpointPlace, parseStored } from '../integrity.js';
import type { Provenance } from './folder.js';
import type { SavepointRequest } from './request.js';

/** The format in which the notes last changed. Workers of that format may have to read them. */
const NOTES_FORMAT = 1;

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
  return parseStored<InstanceNotes>(bytes, checkpointPlace(`${archive!.address}/${nameOf(archive!, instance!)}`));
}

export function writeNotes(archive: Archive, instance: string, notes: InstanceNotes): Promise<void> {
  return archive.store.put(nameOf(archive, instance), Buffer.from(JSON.stringify({ ...notes, format: NOTES_FORMAT })));
}

/** Where the savepoint lay that the job began from, even if a fall-back has since given it another instance. */
export async function startedFrom(archive: Archive): Promise<string | undefined> {
  const origin = (await archive.instance())?.slice(0, ORIGIN_CHARS);
  const folder = `${archive.job}/instances/`;
  const names = (await archive.store.list(folder)).filter(
    (name) => origin?.length === ORIGIN_CHARS && name.startsWith(folder + origin),
  );
  const notes = await Promise.all(names.map((name) => readNotes(archive, name.slice(folder.length, -'.json'.length))));
  return notes.find(({ from }) => from !== undefined)?.from;
}

/** How far the job must be halted when Redis is filled anew, so that it takes nothing that its savepoint would lack. */
export async function haltOf(archive: Archive | undefined, instance: string): Promise<JobRecord['halt']> {
  const { stop } = await readNotes(archive, instance);
  if (!stop) return '';
  return stop.isFrozen ? 'frozen' : 'pausing';
}
