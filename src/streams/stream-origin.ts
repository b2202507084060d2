import { LATE_OUTPUT, MAIN_OUTPUT, type Operator } from '../actors/operator.js';
import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import type { Outlet, Partitioning } from '../dispatcher/flow.js';
import { type Graph, noEventTime } from './graph.js';
import type { OperatorNode } from './plan.js';

/** The internals of a `Stream`: the outlets where its records come out. A union has several. */
export interface StreamOrigin {
  readonly graph: Graph;
  readonly outlets: readonly Outlet[];
  /** False if some of its records are known to have no event time. */
  readonly timed: boolean;
}

/** One input of a stateful step. Its name is stored in messages, and reaches the operator's `onMessage`. */
export interface Input {
  readonly name: string;
  readonly streamOrigin: StreamOrigin;
  readonly partitioning: Partitioning;
}

export interface StepSpec {
  /** What users call it, without an article: `'window'`, `'interval join'`. */
  readonly kind: string;
  readonly operator: Operator;
  readonly inputs: readonly Input[];
  readonly needsEventTime?: boolean;
  /** Set when its output has no event time, whatever its input has. */
  readonly untimedOutput?: boolean;
  /** Set on the additional operators of a step that has several. Their id is the step's id with a `$suffix`. */
  readonly auxiliary?: boolean;
}

/** The outputs of a stateful step. */
export interface StepOutputs {
  main(): StreamOrigin;
  late(): StreamOrigin;
  side(name: string): StreamOrigin;
}

/** Adds an operator of a stateful step to a job. */
export function addStep({ kind, operator, inputs, needsEventTime, untimedOutput, auxiliary }: StepSpec): StepOutputs {
  const { graph } = inputs[0]!.streamOrigin;
  for (const { streamOrigin } of inputs) checkSameJob(graph, streamOrigin);
  if (!auxiliary) graph.reserveId(operator.id, `${/^[aeiou]/.test(kind) ? 'an' : 'a'} ${kind}`);
  const keyed = inputs.filter(({ partitioning }) => partitioning.by !== 'broadcast');
  const timed = keyed.every(({ streamOrigin }) => streamOrigin.timed);
  if (needsEventTime && !timed) throw noEventTime(kind, operator.id);
  const node = graph.addOperator(operator, needsEventTime ? kind : undefined);
  for (const input of inputs) {
    connectInput(graph, input.partitioning.by === 'broadcast' ? operator.broadcast!.id : operator.id, input);
  }
  return outputsOf(graph, node, timed && !untimedOutput);
}

/** Routes an input's records to the operator with this id. `Graph.close` decides `carriesWatermark` later. */
export function connectInput(graph: Graph, operator: string, { name, streamOrigin, partitioning }: Input): void {
  const route = { operator, input: name };
  for (const outlet of streamOrigin.outlets)
    graph.connect([outlet], { kind: 'operator', route, partitioning, carriesWatermark: false });
}

/** An operator's outputs. An outlet is created on first use, and records emitted to an unused output are dropped. */
export function outputsOf(graph: Graph, node: OperatorNode, timed: boolean): StepOutputs {
  const side = (name: string): StreamOrigin => {
    if (!node.outlets.has(name)) node.outlets.set(name, { steps: [] });
    return { graph, outlets: [node.outlets.get(name)!], timed };
  };
  return { main: () => side(MAIN_OUTPUT), late: () => side(LATE_OUTPUT), side };
}

export function checkSameJob(graph: Graph, streamOrigin: StreamOrigin | undefined): void {
  if (streamOrigin?.graph === graph) return;
  const other = streamOrigin?.graph ? `one of the job '${streamOrigin.graph.job}'` : show(streamOrigin);
  throw new SetupError(
    `A stream of the job '${graph.job}' can only be combined with its other streams, not with ${other}.`,
  );
}
