import { decode, encode } from '../../base/encoding/codec.js';

/** The coordinator's decision on who runs what. */
export interface Assignment {
  /** The session that should hold each task. */
  owners: Map<string, string>;
  /** The tasks of splits that are their source's only split. */
  alone: Set<string>;
  /** The tasks of splits that appeared after their source was first listed. */
  discovered: Set<string>;
}

export function encodeAssignment(assignment: Assignment): Buffer {
  return encode(assignment);
}

export function decodeAssignment(bytes: Buffer | undefined): Assignment {
  return bytes ? decode<Assignment>(bytes) : { owners: new Map(), alone: new Set(), discovered: new Set() };
}

/** Assigns tasks to sessions so that their counts differ by at most one, moving as few as possible from `current`. */
export function spread(tasks: string[], sessions: string[], current: ReadonlyMap<string, string>): Map<string, string> {
  const held = new Map(sessions.map((session) => [session, [] as string[]]));
  const free: string[] = [];
  for (const task of tasks) (held.get(current.get(task) ?? '') ?? free).push(task);

  // If the tasks do not divide evenly, the sessions that hold the most now get one more than the others.
  const ranked = [...held].sort((a, b) => b[1].length - a[1].length);
  const shareAt = (rank: number): number =>
    Math.floor(tasks.length / sessions.length) + (rank < tasks.length % sessions.length ? 1 : 0);
  for (const [rank, [, own]] of ranked.entries()) free.push(...own.splice(shareAt(rank)));
  const owners = new Map<string, string>();
  for (const [rank, [session, own]] of ranked.entries()) {
    for (const task of [...own, ...free.splice(0, shareAt(rank) - own.length)]) owners.set(task, session);
  }
  return owners;
}
