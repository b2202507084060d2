import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import { Card } from '../components/card.js';
import { useWidth } from '../components/use-width.js';
import { counted } from '../format.js';
import { linkTo } from '../route.js';
import { type Layout, layOut, NODE } from './graph-layout.js';
import { NodeCard, severityOf } from './node-card.js';
import { NodeDetails } from './node-details.js';

/** Below this scale, the cards' text is too small to read. */
const READABLE_SCALE = 0.72;
/** Below this scale, a card shows only its name and its rate, in larger type. */
const DISTANT_SCALE = 0.6;
const MAX_HEIGHT = 600;
const PHONE_WIDTH = 600;
/** The size of a card's smallest text, in pixels, for which the layout is made. */
const LAYOUT_TEXT_SIZE = 12;

/** The job as a graph, and under it the metrics of the selected node. */
export function JobGraph({ status, selected }: { status: JobStatus; selected: string | null }): VNode {
  const frame = useRef<HTMLDivElement>(null);
  const viewport = useRef<HTMLDivElement>(null);
  const probe = useRef<HTMLSpanElement>(null);
  const width = useWidth(frame);
  // The cards grow with the text, if the user has enlarged it. The probe's width is the text's actual size.
  const unit = Math.max(1, useWidth(probe) / LAYOUT_TEXT_SIZE);
  const [showsAll, setShowsAll] = useState(false);
  const { nodes, edges } = status;
  const ids = nodes.map(({ id }) => id);
  const direction = width > 0 && width < PHONE_WIDTH * unit ? 'TB' : 'LR';
  const layout = useMemo(() => layOut(ids, edges, direction), [JSON.stringify([ids, edges]), direction]);

  // On a phone the page scrolls, rather than the graph within it.
  const maxHeight = direction === 'TB' && layout.height < 3 * MAX_HEIGHT ? Infinity : MAX_HEIGHT * unit;
  const fit = Math.min(1, width / (layout.width * unit), maxHeight / (layout.height * unit));
  const scale = showsAll ? fit : Math.max(fit, READABLE_SCALE);
  const focus = selected ?? status.findings.find(({ node }) => node !== null)?.node ?? ids[0];
  useLayoutEffect(() => reveal(viewport.current!, layout, scale * unit, focus), [selected, scale, unit, direction]);

  const px = (length: number): string => `${length * unit}px`;
  const chosen = nodes.find(({ id }) => id === selected);
  const counts = (['source', 'step', 'sink'] as const)
    .map((kind) => [nodes.filter((node) => node.kind === kind).length, kind] as const)
    .flatMap(([count, kind]) => (count > 0 ? counted(count, kind) : []));
  const zoom = width > 0 && fit < READABLE_SCALE && (
    <button type="button" onClick={() => setShowsAll(!showsAll)}>
      {showsAll ? 'Zoom in' : 'Fit to view'}
    </button>
  );
  return (
    <Card title="Job graph" hint={counts.join(', ')} tools={zoom}>
      <div ref={frame}>
        <span ref={probe} class="text-probe">
          M
        </span>
        <div ref={viewport} class="graph" style={{ maxHeight: maxHeight === Infinity ? '' : `${maxHeight}px` }}>
          <div
            style={{
              width: `${Math.floor(layout.width * unit * scale)}px`,
              height: `${layout.height * unit * scale}px`,
            }}
          >
            <div class="graph-plane" data-distant={scale < DISTANT_SCALE} style={{ transform: `scale(${scale})` }}>
              <Edges layout={layout} unit={unit} status={status} selected={selected} />
              {nodes.map((node) => {
                const { x, y } = layout.corners.get(node.id)!;
                return (
                  <a
                    key={node.id}
                    class="node"
                    href={node === chosen ? linkTo('overview') : linkTo('overview', { node: node.id })}
                    aria-current={node === chosen}
                    data-tone={severityOf(node, status)}
                    style={{ left: px(x), top: px(y), width: px(NODE.width), height: px(NODE.height) }}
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

interface EdgesProps {
  layout: Layout;
  /** CSS pixels for each pixel of the layout. */
  unit: number;
  status: JobStatus;
  selected: string | null;
}

function Edges({ layout, unit, status, selected }: EdgesProps): VNode {
  const { width, height } = layout;
  return (
    <svg
      class="edges"
      width={width * unit}
      height={height * unit}
      viewBox={`0 0 ${width} ${height}`}
      aria-hidden="true"
    >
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
