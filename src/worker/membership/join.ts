import type { Recovered } from '../../checkpoint/recovery/recovery.js';
import { definitionText, parseDefinition } from '../../checkpoint/upgrade/format-lock.js';
import type { ScriptReply } from '../../storage/redis/protocol.js';
import type { Shards } from '../../storage/redis/shards.js';
import { historyOf } from '../../streams/definition.js';
import { haveSameValues } from '../../streams/initial-values.js';
import type { WorkerScope } from '../scope/scope.js';

/**
 * Registers a session in every shard, the home shard first. Returns the job record's `finishedBy`: the session that
 * declared the job finished, or '' if it is not.
 */
export async function openSession(
  session: string,
  { clock, leaseMs }: WorkerScope,
  { map, all }: Shards,
  { generation, found, definition, capabilities }: Recovered,
): Promise<string> {
  const { code, endedLogs } = historyOf(definition);
  // A sink that was removed and is added again continues the numbering of its earlier output log.
  const starts = map.sinkTasks(definition.sinks).map((task) => ({ task, cursor: endedLogs[task] ?? 0 }));
  const logs = map.split(starts, ({ task }) => map.ofTask(task));
  const stored = parseDefinition(found);
  const before = historyOf(stored).code;
  // New initial values count too, so that a checkpoint comes to hold them.
  const isUpgrade = before !== '' && (before !== code || !haveSameValues(stored.initials, definition.initials));
  const admission = {
    found,
    definition: definitionText(definition),
    code,
    isUpgrade,
    capabilities: JSON.stringify(capabilities),
  };
  const join = (shard: number): Promise<ScriptReply<'join'>> =>
    all[shard]!.run('join', {
      session,
      generation,
      leaseMs,
      logs: logs[shard]!,
      admission: shard === 0 ? admission : undefined,
    });
  const askedAt = Date.now();
  const { now, finishedBy } = await join(0);
  clock.observe(now, askedAt);
  await Promise.all(map.shards.slice(1).map(join));
  return finishedBy;
}
