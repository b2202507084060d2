import type { VNode } from 'preact';
import type { JobStatus, SplitStatus } from '../../../observe/status.js';
import { Card } from '../components/card.js';
import { Icon } from '../components/icon.js';
import { Meter, Pill } from '../components/indicators.js';
import { Table } from '../components/table.js';
import { UserText } from '../components/user-text.js';
import { age, bytes, duration, lag, NONE, rate, watermark, whole } from '../format.js';
import { linkTo } from '../route.js';
import { ownerName } from '../workers/worker-name.js';
import { Charts } from './charts.js';
import { Findings } from './findings.js';
import { JobGraph } from './job-graph.js';
import { BACKPRESSURE_WARNING, troubleOf } from './node-card.js';
import { Progress } from './progress.js';
import { RestoreNotice } from './restore-notice.js';

/** The first view: what is wrong, what the job is doing, and how that has developed. */
export function Overview({ status, live, node }: { status: JobStatus; live: boolean; node: string | null }): VNode {
  return (
    <>
      <Findings status={status} live={live} />
      <RestoreNotice status={status} canDismiss />
      {status.nodes.length > 0 && <JobGraph status={status} selected={node} />}
      <Charts status={status} />
      {status.nodes.length > 0 && <Nodes status={status} />}
      {status.splits.length > 0 && <Splits status={status} />}
    </>
  );
}

function Nodes({ status }: { status: JobStatus }): VNode {
  return (
    <Card title="Steps" hint="over the last 10 s">
      <Table
        name="steps"
        rows={status.nodes}
        keyOf={({ id }) => id}
        columns={[
          {
            title: 'Step',
            cell: (node) => (
              <span class="with-icon" data-tone={troubleOf(node, status)}>
                <Icon name={troubleOf(node, status) ?? node.kind} />
                <a class="clipped" href={linkTo('overview', { node: node.id })}>
                  {node.id}
                </a>
              </span>
            ),
          },
          { title: 'Kind', cell: ({ label }) => <span class="muted">{label}</span> },
          { title: 'Progress', cell: ({ progress }) => (progress ? <Progress progress={progress} /> : NONE) },
          { title: 'In', kind: 'figure', cell: (node) => (node.kind === 'source' ? NONE : rate(node.inPerSecond)) },
          { title: 'Out', kind: 'figure', cell: (node) => (node.kind === 'sink' ? NONE : rate(node.outPerSecond)) },
          {
            title: 'Busy',
            help: 'The share of time that it works, on the worker where that is highest',
            cell: ({ busy }) => <Meter share={busy} />,
          },
          {
            title: 'Backpressure',
            help: 'The share of time that a source is paused because the job is full',
            cell: ({ kind, backpressure }) =>
              kind === 'source' ? <Meter share={backpressure} warnAt={BACKPRESSURE_WARNING} /> : NONE,
          },
          {
            title: 'Waiting',
            kind: 'figure',
            help: 'What it has yet to read, process or deliver',
            cell: (node) => (node.kind === 'source' ? lag(node.lag) : bytes(node.waitingBytes)),
          },
          {
            title: 'Latency, p99',
            kind: 'figure',
            help: 'From entering the job to here',
            cell: ({ latency }) => (latency ? duration(latency.p99Ms) : NONE),
          },
          { title: 'Watermark', kind: 'figure', cell: (node) => watermark(node.watermark, status.at) },
          { title: 'Late', kind: 'figure', cell: (node) => (node.kind === 'step' ? rate(node.latePerSecond) : NONE) },
          {
            title: 'Retries',
            kind: 'figure',
            cell: (node) => (node.kind === 'step' ? rate(node.retriesPerSecond) : NONE),
          },
        ]}
      />
    </Card>
  );
}

function Splits({ status }: { status: JobStatus }): VNode {
  return (
    <Card title="Source splits" hint="lowest watermark first">
      <Table
        name="splits"
        rows={status.splits}
        keyOf={({ source, split }) => `${source} ${split}`}
        first={8}
        columns={[
          { title: 'Split', kind: 'prose', cell: ({ split }) => <UserText text={split} /> },
          { title: 'Source', cell: ({ source }) => <span class="clipped">{source}</span> },
          { title: 'State', cell: (split) => <SplitState split={split} /> },
          { title: 'Worker', cell: ({ worker }) => <span class="clipped">{ownerName(status, worker)}</span> },
          { title: 'Rate', kind: 'figure', cell: ({ perSecond }) => rate(perSecond) },
          { title: 'Records', kind: 'figure', cell: ({ records }) => whole(records) },
          { title: 'Yet to read', kind: 'figure', cell: (split) => lag(split.lag) },
          { title: 'Watermark', kind: 'figure', cell: (split) => watermark(split.watermark, status.at) },
        ]}
      />
    </Card>
  );
}

function SplitState({ split: { state, quietMs } }: { split: SplitStatus }): VNode {
  if (state === 'active' && quietMs >= 5000) return <Pill tone="info">quiet for {age(quietMs)}</Pill>;
  return <Pill tone={state === 'active' ? 'ok' : undefined}>{state}</Pill>;
}
