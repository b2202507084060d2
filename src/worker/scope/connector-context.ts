import type { SinkContext } from '../../connectors/sink.js';
import type { SourceContext } from '../../connectors/source.js';
import type { SessionScope } from './scope.js';

/** What a connector is told of its job. A worker knows this much before it has joined. */
export type ConnectorScope = Pick<SessionScope, 'plan' | 'instance' | 'notes' | 'log'>;

export function sourceContextOf(
  { plan, instance, log }: ConnectorScope,
  id: string,
  signal: AbortSignal,
  discovered = false,
): SourceContext {
  return { job: plan.name, id, instance, discovered, signal, log };
}

export function sinkContextOf(
  { plan, instance, notes, log }: ConnectorScope,
  id: string,
  lane: number,
  signal: AbortSignal,
): SinkContext {
  return { job: plan.name, id, instance, predecessors: notes.predecessors, lane, signal, log };
}
