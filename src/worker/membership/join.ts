import type { Recovered } from '../../checkpoint/recovery/recovery.js';
import { definitionText, parseDefinition } from '../../checkpoint/upgrade/format-lock.js';
import type { Shards } from '../../storage/redis/shards.js';
import { historyOf } from '../../streams/definition.js';
import type { WorkerScope } from '../scope/scope.js';

/** Opens a session in every shard, the home shard first. Returns the session that has finished the job, if any. */
export async function openSession(
  session: string,
  { clock, leaseMs }: WorkerScope,
  { map, all }: Shards,
  { generation, found, definition, abilities }: Recovered,
): Promise<string> {
  const { code, endedLogs } = historyOf(definition);
  const starts = map.sinkTasks(definition.sinks).map((task) => [task, endedLogs[task] ?? 0] as const);
  const logs = map.split(starts, ([task]) => map.ofTask(task));
  const before = historyOf(parseDefinition(found)).code;
  const isUpgrade = before !== '' && before !== code;
  const admission = [found, definitionText(definition), code, isUpgrade, JSON.stringify(abilities)];
  const join = (shard: number): Promise<[now: number, finishedBy: Buffer]> =>
    all[shard]!.run('join', [session, generation, leaseMs, logs[shard]!, shard === 0 && admission]);
  const askedAt = Date.now();
  const [now, finishedBy] = await join(0);
  clock.observe(now, askedAt);
  await Promise.all(map.shards.slice(1).map(join));
  return finishedBy.toString();
}
