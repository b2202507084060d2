import { decode, encode } from '../../base/encoding/codec.js';

/** The coordinator's decision on who runs what. */
export interface Assignment {
  /** The session that should hold each task. */
  owners: Map<string, string>;
  /** Splits that are the only one of their source. */
  alone: Set<string>;
  /** Splits that appeared after their source was first listed. */
  discovered: Set<string>;
}

export function encodeAssignment(assignment: Assignment): Buffer {
  return encode(assignment);
}

export function decodeAssignment(bytes: Buffer | undefined): Assignment {
  return bytes ? decode<Assignment>(bytes) : { owners: new Map(), alone: new Set(), discovered: new Set() };
}

/** Spreads tasks so that no session has two more than another, moving as few as possible. */
export function spread(tasks: string[], sessions: string[], current: ReadonlyMap<string, string>): Map<string, string> {
  const held = new Map(sessions.map((session) => [session, [] as string[]]));
  const free: string[] = [];
  for (const task of tasks) (held.get(current.get(task) ?? '') ?? free).push(task);

  // Where the tasks do not divide evenly, those that hold the most keep the extra one.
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
