/**
 * A task is what a worker leases: a key group, a source's split or a sink. Groups and sinks each read a log of the
 * same name, the mailbox and the output log.
 */
export type Task =
  { kind: 'group'; group: number } | { kind: 'sink'; sink: string } | { kind: 'split'; source: string; split: string };

export const groupTask = (group: number): string => `group:${group}`;
export const sinkTask = (sink: string): string => `sink:${sink}`;
export const splitTask = (source: string, split: string): string => `split:${source}:${split}`;

export function parseTask(name: string): Task {
  const [kind, id = '', ...rest] = name.split(':');
  if (kind === 'group') return { kind, group: Number(id) };
  if (kind === 'sink') return { kind, sink: id };
  return { kind: 'split', source: id, split: rest.join(':') };
}
