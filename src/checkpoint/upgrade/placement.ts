import type { Task } from '../../dispatcher/tasks.js';
import type { Capabilities } from './capabilities.js';

/**
 * The sessions whose code can run a task. `needs` are the handlers and state versions that a group has waited for: the
 * first need that any of those sessions meets narrows the result to the sessions that meet it.
 */
export function candidatesFor(
  task: Task,
  needs: readonly string[],
  available: ReadonlyMap<string, Capabilities>,
): string[] {
  const able = [...available].filter(([, can]) => {
    if (task.kind === 'group') return can.groups;
    if (task.kind === 'split') return can.sources.includes(task.source);
    return task.kind !== 'sink' || can.sinks.includes(task.sink);
  });
  const knowing = needs.map((need) => able.filter(([, { knows }]) => knows.includes(need)));
  return (knowing.find((sessions) => sessions.length > 0) ?? able).map(([session]) => session);
}

/** Assigns tasks as evenly as their candidates allow, with few moves. A task without candidates gets no owner. */
export function spreadAmong(
  candidates: ReadonlyMap<string, string[]>,
  current: ReadonlyMap<string, string>,
): Map<string, string> {
  const owners = new Map<string, string>();
  const loads = new Map<string, number>();
  const loadOf = (session: string): number => loads.get(session) ?? 0;
  const lightest = (sessions: string[]): string => sessions.reduce((a, b) => (loadOf(b) < loadOf(a) ? b : a));
  const give = (task: string, session: string): void => {
    const before = owners.get(task);
    if (before !== undefined) loads.set(before, loadOf(before) - 1);
    loads.set(session, loadOf(session) + 1);
    owners.set(task, session);
  };
  const placeable = [...candidates].filter(([, sessions]) => sessions.length > 0);
  for (const [task, sessions] of placeable) if (sessions.includes(current.get(task)!)) give(task, current.get(task)!);
  for (const [task, sessions] of placeable) if (!owners.has(task)) give(task, lightest(sessions));
  // Every move makes the loads more even, so this ends.
  for (let moved = true; moved; ) {
    moved = false;
    for (const [task, sessions] of placeable) {
      const other = lightest(sessions);
      if (loadOf(owners.get(task)!) < loadOf(other) + 2) continue;
      give(task, other);
      moved = true;
    }
  }
  return owners;
}
