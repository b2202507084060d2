import { randomId } from '../../base/random-id.js';
import { ROOT_CHARS } from '../../dispatcher/lineage.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { Archive } from '../archive.js';
import { ORIGIN_CHARS } from '../instance-id.js';
import { checkpointLabel, parseStored } from '../integrity.js';
import type { Provenance } from './folder.js';
import type { SavepointRequest } from './request.js';

/**
 * Notes are stamped with the format in which their layout last changed, so that workers of that format can read them.
 */
const NOTES_FORMAT = 1;

/** What the store remembers of one instance of a job, so that it outlasts a loss of Redis. */
export interface InstanceNotes {
  /** The location of the savepoint that the instance started from, if any. */
  from?: string;
  /** The `Provenance.predecessors` of that savepoint. */
  predecessors: string[];
  /** The request for a stop with a savepoint, once the stop can no longer be cancelled. */
  stop?: SavepointRequest;
  /** The savepoint that the stop ended with. */
  stoppedWith?: { id: string; location: string };
}

/**
 * The id of an instance that starts from a savepoint. It begins with the same `ROOT_CHARS` as the old instance, from
 * which message ids are derived, so those stay the same. The savepoint's id follows, so that the instance id alone, in
 * Redis or in the store, tells which savepoint the job came from.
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
  return parseStored<InstanceNotes>(bytes, checkpointLabel(`${archive!.address}/${nameOf(archive!, instance!)}`));
}

export function writeNotes(archive: Archive, instance: string, notes: InstanceNotes): Promise<void> {
  return archive.store.put(nameOf(archive, instance), Buffer.from(JSON.stringify({ ...notes, format: NOTES_FORMAT })));
}

/** The location of the savepoint that the job began from, even if a fallback has since given the job a new instance. */
export async function startedFrom(archive: Archive): Promise<string | undefined> {
  const origin = (await archive.instance())?.slice(0, ORIGIN_CHARS);
  const folder = `${archive.job}/instances/`;
  const names = (await archive.store.list(folder)).filter(
    (name) => origin?.length === ORIGIN_CHARS && name.startsWith(folder + origin),
  );
  const notes = await Promise.all(names.map((name) => readNotes(archive, name.slice(folder.length, -'.json'.length))));
  return notes.find(({ from }) => from !== undefined)?.from;
}

/** The `halt` that a restore must set, so that a stopping job processes nothing that its savepoint would lack. */
export async function haltOf(archive: Archive | undefined, instance: string): Promise<JobRecord['halt']> {
  const { stop } = await readNotes(archive, instance);
  if (!stop) return '';
  return stop.isFrozen ? 'frozen' : 'pausing';
}
