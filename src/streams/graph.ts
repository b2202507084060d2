import type { Operator } from '../actors/operator.js';
import { SetupError } from '../base/errors.js';
import { checkId } from '../base/settings.js';
import type { FlowStep, Outlet } from '../dispatcher/flow.js';
import { endsOf, type OperatorNode, type SinkNode, type SourceNode } from './plan.js';

type OperatorStep = FlowStep & { kind: 'operator' };

/** A job's sources, operators and sinks while it is being put together. */
export class Graph {
  readonly sources = new Map<string, SourceNode>();
  readonly operators = new Map<string, OperatorNode>();
  readonly sinks = new Map<string, SinkNode>();
  private readonly kinds = new Map<string, string>();
  private closed = false;

  constructor(readonly job: string) {}

  /** Whether there are sources and all of them end. It is final once the job runs. */
  get bounded(): boolean {
    return this.sources.size > 0 && [...this.sources.values()].every(({ source }) => source.bounded);
  }

  /** Reserves an id that the user gave. `kind` is a noun with its article. */
  claim(id: string, kind: string): void {
    this.checkOpen();
    checkId(id, `The id of ${kind}`);
    const taken = this.kinds.get(id);
    if (taken) {
      throw new SetupError(
        `The job '${this.job}' uses the id '${id}' for ${taken} and again for ${kind}; ids must be unique.`,
      );
    }
    this.kinds.set(id, kind);
  }

  place(operator: Operator, needsEventTime?: string): OperatorNode {
    const node: OperatorNode = {
      operator,
      kind: this.kinds.get(operator.id)?.replace(/^an? /, '') ?? 'step',
      outlets: new Map(),
      upstream: new Set(),
      fed: false,
      timed: false,
      needsEventTime,
    };
    this.operators.set(operator.id, node);
    return node;
  }

  /** Throws unless the job hosts this very actor. */
  nodeOfActor(operator: Operator): OperatorNode {
    const node = this.operators.get(operator.id);
    if (node?.operator === operator) return node;
    throw new SetupError(
      `The job '${this.job}' does not host the actor '${operator.id}': add it with job('${this.job}', { actors: [...] }).`,
    );
  }

  connect(outlets: readonly Outlet[], step: FlowStep): void {
    this.checkOpen();
    for (const outlet of outlets) outlet.steps.push(step);
  }

  /** Ends building, and works out which watermarks each operator follows. */
  close(): void {
    if (this.closed) return;
    const edges = new Map<string, OperatorStep[]>();
    for (const { id, outlet } of this.sources.values()) edges.set(id, stepsFrom([outlet]));
    for (const [id, { outlets }] of this.operators) edges.set(id, stepsFrom([...outlets.values()]));
    const reaches = (from: string, to: string, seen = new Set<string>()): boolean =>
      from === to ||
      (!seen.has(from) && (edges.get(from) ?? []).some(({ route }) => reaches(route.operator, to, seen.add(from))));

    this.linkWatermarks(edges);
    for (const [id, node] of this.operators) {
      node.timed = this.isTimed(id);
      if (node.needsEventTime && !node.timed) throw noEventTime(node.needsEventTime, id);
      this.readBroadcastFirst(node, reaches);
    }
    for (const { id } of this.sources.values()) {
      for (const step of edges.get(id)!) {
        const timed = [...(this.operators.get(step.route.operator)?.upstream ?? [])].filter((from) =>
          this.isTimed(from),
        );
        step.carriesWatermark = timed.length === 1 && timed[0] === id;
      }
    }
    this.closed = true;
  }

  isTimed(id: string): boolean {
    const source = this.sources.get(id);
    if (source) return source.timing !== undefined;
    return [...this.operators.get(id)!.upstream].some((producer) => this.isTimed(producer));
  }

  /**
   * Following the watermark round a cycle would hold it for ever. Every cycle passes through an actor, so the links
   * into actors are made last, nearest to the sources first, and one that would close a cycle is left out.
   */
  private linkWatermarks(edges: Map<string, OperatorStep[]>): void {
    const producers = new Set(this.sources.keys());
    for (const id of producers) for (const { route } of edges.get(id) ?? []) producers.add(route.operator);
    for (const id of this.operators.keys()) producers.add(id);
    const follows = (id: string, leader: string): boolean => {
      const above = new Set([id]);
      for (const each of above) for (const producer of this.operators.get(each)?.upstream ?? []) above.add(producer);
      return above.has(leader);
    };
    for (const intoActors of [false, true]) {
      for (const producer of producers) {
        for (const { route } of edges.get(producer) ?? []) {
          const target = this.operators.get(route.operator);
          if (!target || Boolean(target.operator.handlers) !== intoActors || follows(producer, route.operator))
            continue;
          target.upstream.add(producer);
          target.fed = true;
        }
      }
    }
  }

  /** Makes the sources of an operator's records wait for the bounded sources of its broadcast state. */
  private readBroadcastFirst({ operator }: OperatorNode, reaches: (from: string, to: string) => boolean): void {
    const keeper = operator.broadcast?.id;
    if (keeper === undefined) return;
    const sources = [...this.sources.values()];
    const ofBroadcast = sources.filter(({ id }) => reaches(id, keeper));
    for (const source of sources) {
      if (ofBroadcast.includes(source) || !reaches(source.id, operator.id)) continue;
      for (const first of ofBroadcast) if (first.source.bounded && first.after.size === 0) source.after.add(first.id);
    }
  }

  private checkOpen(): void {
    if (this.closed) throw new SetupError(`The job '${this.job}' has been started, so nothing can be added to it.`);
  }
}

export function noEventTime(what: string, id: string): SetupError {
  return new SetupError(
    `The ${what} '${id}' needs event time, but its input has none: give app.source() an eventTime.`,
  );
}

function stepsFrom(outlets: Outlet[]): OperatorStep[] {
  return outlets.flatMap(endsOf).filter((step) => step.kind === 'operator');
}
