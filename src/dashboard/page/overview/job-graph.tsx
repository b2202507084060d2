import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import { counted } from '../format.js';
import { Card } from '../parts/card.js';
import { useWidth } from '../parts/use-width.js';
import { linkTo } from '../route.js';
import { type Layout, layOut, NODE } from './graph-layout.js';
import { NodeCard, troubleOf } from './node-card.js';
import { NodeDetails } from './node-details.js';

/** Below this, the cards' text is too small to read. */
const READABLE_SCALE = 0.72;
/** Below this, a card shows only its name and its rate, in larger type. */
const DISTANT_SCALE = 0.6;
const MAX_HEIGHT = 600;
const PHONE_WIDTH = 600;

/** The job as a graph, and under it the figures of the node that is selected. */
export function JobGraph({ status, selected }: { status: JobStatus; selected: string | null }): VNode {
  const frame = useRef<HTMLDivElement>(null);
  const viewport = useRef<HTMLDivElement>(null);
  const width = useWidth(frame);
  const [whole, setWhole] = useState(false);
  const { nodes, edges } = status;
  const ids = nodes.map(({ id }) => id);
  const direction = width > 0 && width < PHONE_WIDTH ? 'TB' : 'LR';
  const layout = useMemo(() => layOut(ids, edges, direction), [JSON.stringify([ids, edges]), direction]);

  // On a phone the page scrolls, rather than the graph within it.
  const maxHeight = direction === 'TB' && layout.height < 3 * MAX_HEIGHT ? Infinity : MAX_HEIGHT;
  const fit = Math.min(1, width / layout.width, maxHeight / layout.height);
  const scale = whole ? fit : Math.max(fit, READABLE_SCALE);
  const focus = selected ?? status.findings.find(({ node }) => node !== null)?.node ?? ids[0];
  useLayoutEffect(() => reveal(viewport.current!, layout, scale, focus), [selected, scale, direction]);

  const chosen = nodes.find(({ id }) => id === selected);
  const counts = (['source', 'step', 'sink'] as const)
    .map((kind) => [nodes.filter((node) => node.kind === kind).length, kind] as const)
    .flatMap(([count, kind]) => (count > 0 ? counted(count, kind) : []));
  const zoom = width > 0 && fit < READABLE_SCALE && (
    <button type="button" onClick={() => setWhole(!whole)}>
      {whole ? 'Zoom in' : 'Fit to view'}
    </button>
  );
  return (
    <Card title="Job graph" hint={counts.join(', ')} tools={zoom}>
      <div ref={frame}>
        <div ref={viewport} class="graph" style={{ maxHeight: maxHeight === Infinity ? '' : `${maxHeight}px` }}>
          <div style={{ width: `${Math.floor(layout.width * scale)}px`, height: `${layout.height * scale}px` }}>
            <div class="graph-plane" data-distant={scale < DISTANT_SCALE} style={{ transform: `scale(${scale})` }}>
              <Edges layout={layout} status={status} selected={selected} />
              {nodes.map((node) => {
                const { x, y } = layout.corners.get(node.id)!;
                return (
                  <a
                    key={node.id}
                    class="node"
                    href={node === chosen ? linkTo('overview') : linkTo('overview', { node: node.id })}
                    aria-current={node === chosen}
                    data-tone={troubleOf(node, status)}
                    style={{ left: `${x}px`, top: `${y}px`, width: `${NODE.width}px`, height: `${NODE.height}px` }}
                  >
                    <NodeCard node={node} status={status} />
                  </a>
                );
              })}
            </div>
          </div>
        </div>
      </div>
      {chosen && <NodeDetails node={chosen} status={status} />}
    </Card>
  );
}

function Edges({ layout, status, selected }: { layout: Layout; status: JobStatus; selected: string | null }): VNode {
  return (
    <svg class="edges" width={layout.width} height={layout.height} aria-hidden="true">
      <marker id="arrow" viewBox="0 0 8 8" refX="6" refY="4" markerWidth="5" markerHeight="5" orient="auto">
        <path d="M0 0 8 4 0 8Z" />
      </marker>
      {layout.edges.map(({ from, to, kind, path }) => (
        <path
          key={`${from} ${to} ${kind}`}
          d={path}
          marker-end="url(#arrow)"
          data-kind={kind}
          data-flowing={status.nodes.some(({ id, inPerSecond }) => id === to && inPerSecond > 0)}
          data-selected={from === selected || to === selected}
        />
      ))}
    </svg>
  );
}

/** Scrolls the graph so that a node is in its middle, unless all of the node can be seen already. */
function reveal(viewport: HTMLElement, layout: Layout, scale: number, id: string | undefined): void {
  const corner = layout.corners.get(id ?? '');
  if (!corner) return;
  const offset = (start: number, size: number, scrolled: number, room: number): number =>
    start * scale >= scrolled && (start + size) * scale <= scrolled + room
      ? scrolled
      : (start + size / 2) * scale - room / 2;
  viewport.scrollTo(
    offset(corner.x, NODE.width, viewport.scrollLeft, viewport.clientWidth),
    offset(corner.y, NODE.height, viewport.scrollTop, viewport.clientHeight),
  );
}
