import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import { bytes, duration, rate } from '../format.js';
import { Chart, type ChartKind } from './chart.js';

const THROUGHPUT: ChartKind = {
  title: 'Throughput',
  series: [
    { name: 'Read', of: (sample) => sample.readPerSecond },
    { name: 'Busiest step', of: (sample) => sample.busiestStepPerSecond },
    { name: 'Delivered', of: (sample) => sample.deliveredPerSecond },
  ],
  format: rate,
  minTop: 10,
};

const LATENCY: ChartKind = {
  title: 'Latency',
  series: [
    { name: 'Median', of: ({ worstLatency }) => worstLatency?.p50Ms ?? null },
    { name: 'p99', of: ({ worstLatency }) => worstLatency?.p99Ms ?? null },
  ],
  format: duration,
  minTop: 10,
  tickIntervals: [
    ...[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000],
    ...[1, 2, 5, 10, 20, 60, 120, 360, 720].map((minutes) => minutes * 60_000),
    ...[1, 2, 5, 10, 50, 200].map((days) => days * 86_400_000),
  ],
};

const BACKLOG: Omit<ChartKind, 'minTop'> = {
  title: 'Backlog',
  series: [
    { name: 'Unprocessed', of: (sample) => sample.backlogBytes },
    { name: 'Undelivered', of: (sample) => sample.outputBytes },
  ],
  format: bytes,
  tickIntervals: Array.from({ length: 44 }, (_, power) => 2 ** power),
};

/** Throughput, latency and backlog over the last minutes. */
export function Charts({ status: { history, current, maxBacklogBytes } }: { status: JobStatus }): VNode {
  // A backlog that is small compared with `maxBacklogBytes` should look small.
  const backlog = useMemo(() => ({ ...BACKLOG, minTop: maxBacklogBytes / 16 }), [maxBacklogBytes]);
  const slowest = current.worstLatency?.node;
  return (
    <div class="charts">
      <Chart kind={THROUGHPUT} hint="records" history={history} current={current} />
      <Chart
        kind={LATENCY}
        hint={slowest === undefined ? 'end to end' : `end to end, worst at ${slowest}`}
        history={history}
        current={current}
      />
      <Chart kind={backlog} hint={`input pauses at ${bytes(maxBacklogBytes)}`} history={history} current={current} />
    </div>
  );
}
