import type { TargetedKeyboardEvent, TargetedPointerEvent, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { JobStatus, KeyGroupStatus } from '../../../observe/status.js';
import { Card, PropertyList } from '../components/card.js';
import { useWidth } from '../components/use-width.js';
import { bytes, counted, rate, whole } from '../format.js';
import { ownerName, workerName } from '../workers/worker-name.js';

const MEASURES = {
  Rate: { of: (group: KeyGroupStatus) => group.perSecond, format: rate },
  Waiting: { of: (group: KeyGroupStatus) => group.waitingFrames, format: (count: number) => counted(count, 'frame') },
  State: { of: (group: KeyGroupStatus) => group.stateBytes, format: bytes },
};
const CHOICES = ['Rate', 'Waiting', 'State', 'Worker'] as const;
const HEAT_LEVELS = 7;
const WORKER_COLOURS = 8;
/** The scale reaches at least this many times the mean, so that an even load looks calm and only skew looks hot. */
const MIN_SCALE = 3;

/** Every key group as a square, coloured by its load or its owner. Arrow keys and the pointer pick one. */
export function HeatMap({ status }: { status: JobStatus }): VNode {
  const holder = useRef<HTMLDivElement>(null);
  const width = useWidth(holder);
  const [choice, setChoice] = useState<(typeof CHOICES)[number]>('Rate');
  const [picked, setPicked] = useState<number | null>(null);
  const { keyGroups: groups, workers } = status;

  const measure = MEASURES[choice === 'Worker' ? 'Rate' : choice];
  const highest = groups.reduce((best, group) => (measure.of(group) > measure.of(best) ? group : best));
  const mean = groups.reduce((sum, group) => sum + measure.of(group), 0) / groups.length;
  const top = Math.max(measure.of(highest), mean * MIN_SCALE);
  const colourOf = (group: KeyGroupStatus): string => {
    if (choice !== 'Worker') return `heat-${top > 0 ? Math.ceil((measure.of(group) / top) * HEAT_LEVELS) : 0}`;
    const owner = workers.findIndex(({ id }) => id === group.worker);
    return owner < 0 ? 'heat-0' : workerColour(owner);
  };

  const columns = columnsFor(groups.length, width);
  const rows = Math.ceil(groups.length / columns);
  const corner = (group: number): [number, number] => [group % columns, Math.floor(group / columns)];
  // One path for each colour, since thousands of elements would be slow to update.
  const paths = new Map<string, string>();
  for (const group of groups) {
    const colour = colourOf(group);
    paths.set(colour, `${paths.get(colour) ?? ''}M${corner(group.keyGroup).join(' ')}m.14 .14h.72v.72h-.72z`);
  }

  const shown = groups[picked ?? -1] ?? highest;
  const [x, y] = corner(shown.keyGroup);
  const point = ({ currentTarget, clientX, clientY }: TargetedPointerEvent<SVGSVGElement>): void => {
    const { left, top, width } = currentTarget.getBoundingClientRect();
    const squareAt = (offset: number): number => Math.floor((offset / width) * columns);
    setPicked(squareAt(clientY - top) * columns + squareAt(clientX - left));
  };
  const move = (event: TargetedKeyboardEvent<HTMLElement>): void => {
    const offsets: Record<string, number> = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns };
    const next = { Home: 0, End: groups.length - 1 }[event.key] ?? shown.keyGroup + (offsets[event.key] ?? Number.NaN);
    if (Number.isNaN(next)) return;
    event.preventDefault();
    if (groups[next]) setPicked(next);
  };

  const tools = (
    <fieldset class="choices" aria-label="Colour by">
      {CHOICES.map((name) => (
        <button key={name} type="button" aria-pressed={name === choice} onClick={() => setChoice(name)}>
          {name}
        </button>
      ))}
    </fieldset>
  );
  return (
    <Card title="Key groups" hint={counted(groups.length, 'group')} tools={tools}>
      <div class="card-body">
        <div
          ref={holder}
          class="heat-map"
          role="slider"
          tabIndex={0}
          aria-label="Key group"
          aria-valuemin={0}
          aria-valuemax={groups.length - 1}
          aria-valuenow={shown.keyGroup}
          aria-valuetext={`Group ${shown.keyGroup}, ${measure.format(measure.of(shown))}, ${ownerName(status, shown.worker)}`}
          onKeyDown={move}
        >
          <svg
            viewBox={`0 0 ${columns} ${rows}`}
            aria-hidden="true"
            onPointerDown={point}
            onPointerMove={point}
            onPointerLeave={({ pointerType }) => pointerType === 'mouse' && setPicked(null)}
          >
            {[...paths].map(([colour, path]) => (
              <path key={colour} d={path} style={{ color: `var(--${colour})` }} />
            ))}
            <rect x={x} y={y} width="1" height="1" rx="0.14" />
          </svg>
        </div>
        {choice === 'Worker' ? <WorkerLegend status={status} /> : <HeatLegend top={measure.format(top)} />}
      </div>
      <PropertyList
        properties={[
          [shown === highest && top > 0 ? 'Highest group' : 'Group', String(shown.keyGroup)],
          ['Rate', rate(shown.perSecond)],
          ['Frames waiting', whole(shown.waitingFrames)],
          ['State', bytes(shown.stateBytes)],
          ['Worker', ownerName(status, shown.worker)],
        ]}
      />
    </Card>
  );
}

function workerColour(index: number): string {
  return `series-${index % WORKER_COLOURS}`;
}

/** The number of columns: a power of two, so that rows start at round numbers. A wider map has fewer rows. */
function columnsFor(groups: number, width: number): number {
  const ratio = width > 800 ? 4 : width > 440 ? 2 : 1;
  const wanted = 2 ** Math.ceil(Math.log2(Math.sqrt(groups * ratio)));
  return Math.max(16, Math.min(wanted, width > 800 ? 128 : 64));
}

function HeatLegend({ top }: { top: string }): VNode {
  return (
    <p class="colour-key">
      <span class="ramp">
        0
        {Array.from({ length: HEAT_LEVELS + 1 }, (_, level) => (
          <span key={level} class="swatch" style={{ color: `var(--heat-${level})` }} />
        ))}
        {top}
      </span>
    </p>
  );
}

function WorkerLegend({ status }: { status: JobStatus }): VNode {
  return (
    <p class="colour-key">
      {status.workers.map((worker, index) => (
        <span key={worker.id} class="with-icon">
          <span class="swatch" style={{ color: `var(--${workerColour(index)})` }} />
          {workerName(worker)}
        </span>
      ))}
    </p>
  );
}
