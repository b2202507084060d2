import { Graph, layout } from '@dagrejs/dagre';
import type { JobStatus } from '../../../observe/status.js';

/** The size of a node's card, in pixels. */
export const NODE = { width: 208, height: 142 };

interface Point {
  x: number;
  y: number;
}

type Edge = JobStatus['edges'][number];

/** Where a job's nodes and edges are drawn. */
export interface Layout {
  width: number;
  height: number;
  /** The top left corner of each node. */
  corners: Map<string, Point>;
  edges: (Edge & { path: string })[];
}

const NODE_GAP = 28;
const MAX_GRID_SIZE = 40;
const LOOP_SIZE = 20;

/** Lays a job out in layers, from left to right or from top to bottom. */
export function layOut(ids: readonly string[], allEdges: readonly Edge[], direction: 'LR' | 'TB'): Layout {
  const edges = allEdges.filter(({ from, to }) => ids.includes(from) && ids.includes(to));
  // Nodes are named by index, since dagre keeps them in plain objects, where an id such as `constructor` is unsafe.
  const nameOf = (id: string): string => `n${ids.indexOf(id)}`;
  const graph = new Graph({ multigraph: true });
  graph.setGraph({ rankdir: direction, nodesep: NODE_GAP, edgesep: 14, ranksep: 52, marginx: 20, marginy: 24 });
  for (const id of ids) graph.setNode(nameOf(id), { ...NODE });
  for (const { from, to, kind } of edges) {
    if (from !== to) graph.setEdge(nameOf(from), nameOf(to), { weight: kind === 'stream' ? 4 : 1 }, kind);
  }
  layout(graph);

  const centreOf = (id: string): Point => graph.node(nameOf(id));
  const [across, size] = direction === 'LR' ? (['y', NODE.height] as const) : (['x', NODE.width] as const);
  // dagre leaves cards a few pixels out of line, so snap them to a grid. The grid is too fine to move a card onto an
  // edge or a neighbour.
  const gridSize = (size + NODE_GAP) / Math.ceil((size + NODE_GAP) / MAX_GRID_SIZE);
  const first = Math.min(...ids.map((id) => centreOf(id)[across]));
  for (const centre of ids.map(centreOf))
    centre[across] = first + Math.round((centre[across] - first) / gridSize) * gridSize;

  const cornerOf = (id: string): Point => ({ x: centreOf(id).x - NODE.width / 2, y: centreOf(id).y - NODE.height / 2 });
  const pathOf = ({ from, to, kind }: Edge): string => {
    if (from === to) return loopAt(cornerOf(from));
    const { points } = graph.edge(nameOf(from), nameOf(to), kind) as { points: Point[] };
    return curve(centreOf(from), points.slice(1, -1), centreOf(to), direction);
  };
  const { width = 0, height = 0 } = graph.graph();
  return {
    width,
    height,
    corners: new Map(ids.map((id) => [id, cornerOf(id)])),
    edges: edges.map((edge) => ({ ...edge, path: pathOf(edge) })),
  };
}

/** The SVG path for an actor's messages to itself: an arch over its card. */
function loopAt({ x, y }: Point): string {
  const right = x + NODE.width - 24;
  return `M${right} ${y}c0 ${-LOOP_SIZE * 1.2} ${-LOOP_SIZE * 2} ${-LOOP_SIZE * 1.2} ${-LOOP_SIZE * 2} -2`;
}

/**
 * The SVG path from one card's side to another's. It runs straight through each layer between them, and bends only in
 * the gaps. `a` is the coordinate along the graph's direction, and `b` the one across it.
 */
function curve(from: Point, between: Point[], to: Point, direction: 'LR' | 'TB'): string {
  const [along, across] = direction === 'LR' ? (['x', 'y'] as const) : (['y', 'x'] as const);
  const sign = Math.sign(to[along] - from[along]);
  const reach = (sign * (direction === 'LR' ? NODE.width : NODE.height)) / 2;
  // An edge that runs backwards is offset, so that it does not cover one that runs forwards.
  const aside = sign < 0 ? 24 : 0;
  const at = (a: number, b: number): string => (direction === 'LR' ? `${a} ${b}` : `${b} ${a}`);
  let a = from[along] + reach;
  let b = from[across] + aside;
  let path = `M${at(a, b)}`;
  const bendTo = (nextA: number, nextB: number, straightTo: number): void => {
    const middle = (a + nextA) / 2;
    path += `C${at(middle, b)} ${at(middle, nextB)} ${at(nextA, nextB)}L${at(straightTo, nextB)}`;
    [a, b] = [straightTo, nextB];
  };
  // dagre's points alternate between gaps and layers. Only those in layers are used.
  for (const point of between.filter((_, index) => index % 2 === 1)) {
    bendTo(point[along] - reach, point[across], point[along] + reach);
  }
  bendTo(to[along] - reach - sign * 8, to[across] + aside, to[along] - reach - sign * 2);
  return path;
}
