import { childOf } from '../../async/signal.js';
import { splitTask } from '../../dispatcher/tasks.js';
import { isSetupError } from '../../errors.js';
import { Fenced } from '../../redis/link.js';
import type { Shards } from '../../redis/shards.js';
import type { SourceNode } from '../../streams/plan.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import { type ConnectorScope, sinkContextOf, sourceContextOf } from '../scope/connector-context.js';

/** Makes a wrong path or password fail a worker's start. An outside system that is merely down is waited for later. */
export async function checkConnectors(scope: ConnectorScope, shards: Shards, until: AbortSignal): Promise<void> {
  const checking = childOf(until);
  const { signal } = checking;
  const checkSource = async ({ id, source }: SourceNode): Promise<void> => {
    const context = sourceContextOf(scope, id, signal);
    const splits = await source.splits(context);
    if (!source.checkFinished || splits.length === 0) return;
    const tasks = splits.map((split) => splitTask(id, split));
    const positions = await shards.scatter(
      tasks,
      (task) => shards.map.ofTask(task),
      (link, share) =>
        link.call((redis) => redis.callBuffer('HMGET', [link.keys.positions, ...share]) as Promise<(Buffer | null)[]>),
    );
    for (const [at, split] of splits.entries()) {
      const { status, reader } = decodeSplitPosition(positions[at] ?? undefined);
      if (status === 'done' && reader !== undefined) await source.checkFinished(split, reader, context);
    }
  };
  const checks = [
    ...Array.from(scope.plan.sources.values(), checkSource),
    ...Array.from(scope.plan.sinks.values(), async ({ id, sink }) => sink.check?.(sinkContextOf(scope, id, 0, signal))),
  ];
  const unlessPassing = (error: unknown): void => {
    if (isSetupError(error) || error instanceof Fenced) throw error;
  };
  await Promise.all(checks.map((check) => check.catch(unlessPassing))).finally(() => checking.abort());
}
