import { WORKER_SERVERS } from '../../client/actor-sink.js';
import { splitTask } from '../../dispatcher/tasks.js';
import type { Shards } from '../../storage/redis/shards.js';
import type { SinkContext } from '../../streams/sink.js';
import type { SourceContext } from '../../streams/source.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import type { SessionScope } from './scope.js';

/**
 * The part of a session's scope that goes into a connector's context. A worker knows this much before it has joined.
 */
export type ConnectorScope = Pick<SessionScope, 'plan' | 'instance' | 'notes' | 'log' | 'servers'>;

/** Reads the committed positions of tasks, and returns them in the same order. */
export type ReadPositions = (tasks: string[]) => Promise<(Buffer | null | undefined)[]>;

export function positionsIn(shards: Shards): ReadPositions {
  return async (tasks) =>
    tasks.length === 0
      ? []
      : shards.scatter(
          tasks,
          (task) => shards.map.ofTask(task),
          (link, share) =>
            link.call(
              (redis) => redis.callBuffer('HMGET', [link.keys.positions, ...share]) as Promise<(Buffer | null)[]>,
            ),
        );
}

/** One set of connections for all the readers of a session. It is opened only if a reader asks for a position. */
const sessionPositions = new WeakMap<SessionScope, ReadPositions>();

/** The context for a split's reader. */
export function sourceContextOf(
  scope: SessionScope,
  id: string,
  signal: AbortSignal,
  discovered = false,
): SourceContext {
  const read: ReadPositions = (tasks) => {
    if (!sessionPositions.has(scope)) sessionPositions.set(scope, positionsIn(scope.shards()));
    return sessionPositions.get(scope)!(tasks);
  };
  return { ...sourceContextAt(scope, id, signal, read), discovered };
}

/** The context of a source whose positions come from `read`. */
export function sourceContextAt(
  { plan, instance, log }: ConnectorScope,
  id: string,
  signal: AbortSignal,
  read: ReadPositions,
): SourceContext {
  const positionOf = async (split: string): Promise<unknown> =>
    decodeSplitPosition((await read([splitTask(id, split)]))[0] ?? undefined).reader;
  return { job: plan.name, id, instance, discovered: false, positionOf, signal, log };
}

export function sinkContextOf(
  { plan, instance, notes, log, servers }: ConnectorScope,
  id: string,
  lane: number,
  signal: AbortSignal,
): SinkContext {
  const context = { job: plan.name, id, instance, predecessors: notes.predecessors, lane, signal, log };
  return Object.defineProperty(context, WORKER_SERVERS, { value: servers });
}
