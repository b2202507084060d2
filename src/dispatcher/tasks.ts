/**
 * A task is what a worker leases: a key group, a source's split, a sink's lane or a relay between two shards. Every
 * task but a split reads a log that has the task's name. These names are stored.
 *
 * An inbox is the receiving end of a relay. No worker leases it, but it has a name of the same form, under which shard
 * `to` stores the number of the last entry received from shard `from`.
 */
export type Task =
  | { kind: 'group'; group: number }
  | { kind: 'sink'; sink: string; lane: number }
  | { kind: 'split'; source: string; split: string }
  | { kind: 'relay'; from: number; to: number }
  | { kind: 'inbox'; from: number; to: number };

export const groupTask = (group: number): string => `group:${group}`;
export const sinkTask = (sink: string, lane: number): string => `sink:${sink}:${lane}`;
export const splitTask = (source: string, split: string): string => `split:${source}:${split}`;
export const relayTask = (from: number, to: number): string => `relay:${from}:${to}`;
export const inboxOf = (from: number, to: number): string => `inbox:${from}:${to}`;

export function parseTask(name: string): Task {
  const [kind, id = '', ...rest] = name.split(':');
  if (kind === 'group') return { kind, group: Number(id) };
  if (kind === 'sink') return { kind, sink: id, lane: Number(rest[0]) };
  if (kind === 'relay' || kind === 'inbox') return { kind, from: Number(id), to: Number(rest[0]) };
  return { kind: 'split', source: id, split: rest.join(':') };
}
