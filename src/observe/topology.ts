import type { Outlet } from '../dispatcher/flow.js';
import type { Definition } from '../streams/definition.js';
import { stepOf } from '../streams/definition.js';
import type { JobPlan, OperatorNode } from '../streams/plan.js';
import type { JobStatus, NodeStatus } from './status.js';

/** Steps that keep what their user declared until a TTL or a handler removes it. The others clean up after themselves. */
const KEEPING_KINDS = ['actor', 'process step', 'reduce step', 'deduplicate step'];

/** What a status needs from the job's code. Workers publish it, so that a reader needs no code. */
export interface Topology {
  bounded: boolean;
  checkpointEveryMs: number | null;
  nodes: TopologyNode[];
  edges: JobStatus['edges'];
}

export interface TopologyNode extends Pick<NodeStatus, 'id' | 'kind' | 'label' | 'eventTime' | 'waitsForCheckpoints'> {
  withoutTtl: string[];
}

const PLAIN = { eventTime: false, waitsForCheckpoints: false, withoutTtl: [] };

export function topologyOf(plan: JobPlan): Topology {
  const { sources, operators, sinks, checkpoint } = plan;
  const nodes: TopologyNode[] = [];
  const edges: Topology['edges'] = [];
  for (const { id, source, timing, outlet } of sources.values()) {
    const label = source.bounded ? 'bounded source' : 'source';
    nodes.push({ ...PLAIN, id, kind: 'source', label, eventTime: timing !== undefined });
    for (const to of targetsOf([outlet])) addEdge(edges, id, to, 'stream');
  }
  for (const [id, node] of operators) {
    if (id === stepOf(id)) {
      nodes.push({ ...PLAIN, id, kind: 'step', label: node.kind, eventTime: node.timed, withoutTtl: withoutTtl(node) });
    }
    for (const to of targetsOf([...node.outlets.values()])) {
      if (to !== stepOf(id) || node.operator.handlers) addEdge(edges, stepOf(id), to, 'stream');
    }
  }
  for (const { id, delivery } of sinks.values()) {
    const waitsForCheckpoints = delivery === 'exactly-once' && checkpoint !== undefined;
    nodes.push({
      ...PLAIN,
      id,
      kind: 'sink',
      label: waitsForCheckpoints ? 'exactly-once sink' : 'sink',
      waitsForCheckpoints,
    });
  }
  return { bounded: plan.bounded, checkpointEveryMs: checkpoint?.everyMs ?? null, nodes, edges };
}

/** The little that the job record tells, for when what workers published has expired. */
export function storedShape(definition: Definition | undefined): Topology {
  const steps = Object.keys(definition?.operators ?? {}).filter((id) => id === stepOf(id));
  const nodes = [
    ...steps.map(
      (id): TopologyNode => ({ ...PLAIN, id, kind: 'step', label: definition!.actors.includes(id) ? 'actor' : 'step' }),
    ),
    ...(definition?.sinks ?? []).map((id): TopologyNode => ({ ...PLAIN, id, kind: 'sink', label: 'sink' })),
  ];
  return { bounded: false, checkpointEveryMs: null, nodes, edges: [] };
}

export function addEdge(edges: Topology['edges'], from: string, to: string, kind: 'stream' | 'send'): void {
  if (!edges.some((edge) => edge.from === from && edge.to === to)) edges.push({ from, to, kind });
}

function targetsOf(outlets: Outlet[]): string[] {
  return outlets
    .flatMap(({ steps }) => steps)
    .flatMap((step) => ('route' in step ? [stepOf(step.route.operator)] : targetsOf([step.next])));
}

function withoutTtl({ kind, operator }: OperatorNode): string[] {
  if (!KEEPING_KINDS.includes(kind)) return [];
  return Object.entries(operator.state).flatMap(([name, { ttlMs }]) => (ttlMs === undefined ? [name] : []));
}
