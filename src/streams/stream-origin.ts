import { LATE_OUTPUT, MAIN_OUTPUT, type Operator } from '../actors/operator.js';
import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import type { Outlet, Partitioning } from '../dispatcher/flow.js';
import { type Graph, noEventTime } from './graph.js';
import type { OperatorNode } from './plan.js';

/** What lies behind a stream: the points in a job where its records come out. */
export interface StreamOrigin {
  readonly graph: Graph;
  readonly outlets: readonly Outlet[];
  /** False if some of its records are known to have no event time. */
  readonly timed: boolean;
}

/** One input of a stateful step. Its name is stored in messages, and reaches the operator's `onMessage`. */
export interface Input {
  readonly name: string;
  readonly tap: StreamOrigin;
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
  /** Set on the further operators of a step that has several. They take its id with a `$suffix`. */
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
  const { graph } = inputs[0]!.tap;
  for (const { tap } of inputs) checkSameJob(graph, tap);
  if (!auxiliary) graph.claim(operator.id, `${/^[aeiou]/.test(kind) ? 'an' : 'a'} ${kind}`);
  const keyed = inputs.filter(({ partitioning }) => partitioning.by !== 'broadcast');
  const timed = keyed.every(({ tap }) => tap.timed);
  if (needsEventTime && !timed) throw noEventTime(kind, operator.id);
  const node = graph.place(operator, needsEventTime ? kind : undefined);
  for (const input of inputs) {
    feed(graph, input.partitioning.by === 'broadcast' ? operator.broadcast!.id : operator.id, input);
  }
  return outputsOf(graph, node, timed && !untimedOutput);
}

export function feed(graph: Graph, operator: string, { name, tap, partitioning }: Input): void {
  const route = { operator, input: name };
  for (const outlet of tap.outlets)
    graph.connect([outlet], { kind: 'operator', route, partitioning, carriesWatermark: false });
}

export function outputsOf(graph: Graph, node: OperatorNode, timed: boolean): StepOutputs {
  const side = (name: string): StreamOrigin => {
    if (!node.outlets.has(name)) node.outlets.set(name, { steps: [] });
    return { graph, outlets: [node.outlets.get(name)!], timed };
  };
  return { main: () => side(MAIN_OUTPUT), late: () => side(LATE_OUTPUT), side };
}

export function checkSameJob(graph: Graph, tap: StreamOrigin | undefined): void {
  if (tap?.graph === graph) return;
  const other = tap?.graph ? `one of the job '${tap.graph.job}'` : show(tap);
  throw new SetupError(
    `A stream of the job '${graph.job}' can only be combined with its other streams, not with ${other}.`,
  );
}
