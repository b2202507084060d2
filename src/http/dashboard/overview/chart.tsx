import type { VNode } from 'preact';
import { useContext, useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import type { StatusSample } from '../../../observe/status.js';
import { Card } from '../components/card.js';
import { useWidth } from '../components/use-width.js';
import { clock, NONE } from '../format.js';
import { ThemeContext } from '../theme.js';

/** One line of a chart. */
export interface Series {
  name: string;
  of(sample: StatusSample): number | null;
}

/** What a chart draws, and in which unit. */
export interface ChartKind {
  title: string;
  series: Series[];
  format(value: number): string;
  /** The lowest value that the y axis reaches up to. */
  minTop: number;
  /** The intervals between y-axis ticks that give round labels in this unit. */
  tickIntervals?: number[];
}

interface ChartProps {
  kind: ChartKind;
  hint: string;
  history: readonly StatusSample[];
  current: StatusSample;
}

const HEIGHT = 140;
/** The page's text size in pixels, unless the user has enlarged it. */
const USUAL_TEXT_SIZE = 14;
const MIN_SPAN_MS = 60_000;
const MAX_SPAN_MS = 600_000;
/** Samples further apart than this are not joined by a line. */
const GAP_MS = 10_000;

/** A line chart over time. Its legend shows the current values, or those under the pointer. */
export function Chart({ kind, hint, history, current }: ChartProps): VNode {
  const holder = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | null>(null);
  const width = useWidth(holder);
  const theme = useContext(ThemeContext);
  const [pointedAt, setPointedAt] = useState<number | null>(null);

  useLayoutEffect(() => {
    const created = new uPlot(optionsFor(kind, holder.current!, setPointedAt), [[]], holder.current!);
    plot.current = created;
    return () => created.destroy();
  }, [kind, theme]);
  useLayoutEffect(() => plot.current!.setSize({ width, height: HEIGHT }), [kind, theme, width]);
  useLayoutEffect(() => plot.current!.setData(columnsOf(kind, history, current)), [kind, theme, history, current]);

  const pointed = history.find(({ at }) => at === pointedAt);
  return (
    <Card title={kind.title} hint={pointed ? `at ${clock(pointed.at)}` : hint}>
      <dl class="legend">
        {kind.series.map(({ name, of }, at) => {
          const value = of(pointed ?? current);
          return (
            <div key={name} style={{ '--series': `var(--series-${at})` }}>
              <dt>{name}</dt>
              <dd>{value === null ? NONE : kind.format(value)}</dd>
            </div>
          );
        })}
      </dl>
      <div ref={holder} class="chart" role="img" aria-label={`${kind.title} over the last minutes`} />
    </Card>
  );
}

/** The samples in uPlot's form: an array of times, and one of values for each series. A `null` breaks the line. */
function columnsOf({ series }: ChartKind, history: readonly StatusSample[], current: StatusSample): uPlot.AlignedData {
  const times: number[] = [];
  const samples: (StatusSample | null)[] = [];
  for (const sample of [...history, current]) {
    if (sample.at < current.at - MAX_SPAN_MS) continue;
    const before = times.at(-1) ?? sample.at - 1;
    if (sample.at <= before) continue;
    if (sample.at - before > GAP_MS) {
      times.push(before + 1);
      samples.push(null);
    }
    times.push(sample.at);
    samples.push(sample);
  }
  return [times, ...series.map(({ of }) => samples.map((sample) => sample && of(sample)))];
}

function optionsFor(kind: ChartKind, holder: HTMLElement, onPoint: (at: number | null) => void): uPlot.Options {
  // A canvas understands neither CSS variables nor `light-dark()`, so each colour is resolved on an element.
  const colour = (name: string): string => {
    holder.style.color = `var(--${name})`;
    return getComputedStyle(holder).color;
  };
  const { fontFamily, fontSize } = getComputedStyle(holder);
  const zoom = Number.parseFloat(fontSize) / USUAL_TEXT_SIZE;
  const axis = { stroke: colour('muted'), font: `${Math.round(11 * zoom)}px ${fontFamily}`, ticks: { show: false } };
  return {
    width: holder.clientWidth,
    height: HEIGHT,
    padding: [8 * zoom, 26 * zoom, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, sync: { key: 'job' } },
    hooks: { setCursor: [({ cursor: { idx }, data }) => onPoint(idx == null ? null : (data[0][idx] ?? null))] },
    scales: {
      x: { time: false, range: ({ data }, _, last) => [Math.min(data[0][0] ?? last, last - MIN_SPAN_MS), last] },
      y: { range: (_, __, max) => [0, Math.max((max ?? 0) * 1.1, kind.minTop)] },
    },
    axes: [
      {
        ...axis,
        size: 28 * zoom,
        gap: 9,
        space: 64 * zoom,
        incrs: [10, 15, 30, 60, 120, 300, 600].map((seconds) => seconds * 1000),
        grid: { show: false },
        values: (_, times, __, ___, interval) => times.map((time) => clock(time).slice(0, interval < 60_000 ? 8 : 5)),
      },
      {
        ...axis,
        size: 66 * zoom,
        space: 28 * zoom,
        grid: { stroke: colour('line'), width: 1 },
        values: (_, values) => values.map(kind.format),
        ...(kind.tickIntervals && { incrs: kind.tickIntervals }),
      },
    ],
    series: [
      {},
      ...kind.series.map((_, at) => {
        const stroke = colour(`series-${at}`);
        return { stroke, fill: stroke.replace(/^rgb\((.*)\)$/, 'rgba($1, 0.07)'), width: 1.5, points: { show: false } };
      }),
    ],
  };
}
