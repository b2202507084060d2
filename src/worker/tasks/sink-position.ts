import { SetupError } from '../../base/errors.js';
import { decodeReleased } from '../../checkpoint/cut.js';
import type { Link } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { SessionScope } from '../scope/scope.js';

/** What a sink stores with its data, to say how far the output log has been written. */
export interface SinkPosition {
  instance: string;
  generation: string;
  entry: number;
  /** Whether a checkpoint had released the entry. Only then does its number mean the same in later generations. */
  released: boolean;
}

export function formatSinkPosition({ instance, generation, entry, released }: SinkPosition): string {
  return `${instance}-${generation}-${released ? 'r' : 'c'}-${entry}`;
}

function parseSinkPosition(stored: string | undefined): SinkPosition | undefined {
  const parts = /^(\w+)-(\d+)-([rc])-(\d+)$/.exec(stored ?? '');
  return parts
    ? { instance: parts[1]!, generation: parts[2]!, released: parts[3] === 'r', entry: Number(parts[4]) }
    : undefined;
}

/**
 * The last entry of a lane's output log that the sink is known to hold, judging by the `position` that it has stored.
 * Returns 0 if that position says nothing about the current log. Throws if the sink is ahead of the checkpoint that the
 * job was restored from.
 */
export async function lastWrittenEntry(
  position: string | undefined,
  { sink, task, cursor }: { sink: string; task: string; cursor: number },
  { plan, instance, generation }: SessionScope,
  home: Link,
): Promise<number> {
  const stored = parseSinkPosition(position);
  if (stored?.instance !== instance) return 0;
  if (stored.generation === generation) return stored.entry;
  // A position from an earlier generation counts only if its entry was released. One that is not past the cursor adds
  // nothing, and may even predate this log, if the sink was removed from the job and added again.
  if (!stored.released || stored.entry <= cursor) return 0;
  const { history, restored } = await inspect(home, ['history', 'restored']);
  const isSinceRestore = Number(stored.generation) >= Number(history);
  if (isSinceRestore || stored.entry <= (decodeReleased(restored).sinks.get(task) ?? 0)) return stored.entry;
  throw new SetupError(
    `The sink '${sink}' holds output of a newer checkpoint than the job '${plan.name}' could restore, so going on would lose or repeat records: put that checkpoint back and empty the job's Redis, or start over with --fresh.`,
  );
}
