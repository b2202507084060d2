/*
 * The http/dashboard/overview folder is the first view, which answers whether the job is healthy and where it is slow.
 * A node is a source, a step or a sink, as in the status.
 *
 * In order, `findings.tsx` shows the diagnosis, `restore-notice.tsx` the last restore, `job-graph.tsx` the topology,
 * `charts.tsx` the last minutes, and this file the tables of nodes and splits. `graph-layout.ts` places the nodes,
 * `node-card.tsx` draws one, and `node-details.tsx` shows all metrics of the selected one.
 *
 * Invariants:
 * - Everything comes from the one status that is passed in. The view makes no request of its own.
 * - The graph is laid out again only when the topology or its direction changes, so cards do not move between polls.
 * - "No problems found" is never shown for a stale status.
 */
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
import { BACKPRESSURE_WARNING, severityOf } from './node-card.js';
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
              <span class="with-icon" data-tone={severityOf(node, status)}>
                <Icon name={severityOf(node, status) ?? node.kind} />
                <a class="clipped" href={linkTo('overview', { node: node.id })}>
                  {node.id}
                </a>
              </span>
            ),
          },
          { title: 'Kind', cell: ({ label }) => <span class="muted">{label}</span> },
          { title: 'Progress', cell: ({ progress }) => (progress ? <Progress progress={progress} /> : NONE) },
          { title: 'In', kind: 'numeric', cell: (node) => (node.kind === 'source' ? NONE : rate(node.inPerSecond)) },
          { title: 'Out', kind: 'numeric', cell: (node) => (node.kind === 'sink' ? NONE : rate(node.outPerSecond)) },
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
            kind: 'numeric',
            help: 'What it has yet to read, process or deliver',
            cell: (node) => (node.kind === 'source' ? lag(node.lag) : bytes(node.waitingBytes)),
          },
          {
            title: 'Latency, p99',
            kind: 'numeric',
            help: 'From entering the job to here',
            cell: ({ latency }) => (latency ? duration(latency.p99Ms) : NONE),
          },
          { title: 'Watermark', kind: 'numeric', cell: (node) => watermark(node.watermark, status.at) },
          { title: 'Late', kind: 'numeric', cell: (node) => (node.kind === 'step' ? rate(node.latePerSecond) : NONE) },
          {
            title: 'Retries',
            kind: 'numeric',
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
          { title: 'Rate', kind: 'numeric', cell: ({ perSecond }) => rate(perSecond) },
          { title: 'Records', kind: 'numeric', cell: ({ records }) => whole(records) },
          { title: 'Yet to read', kind: 'numeric', cell: (split) => lag(split.lag) },
          { title: 'Watermark', kind: 'numeric', cell: (split) => watermark(split.watermark, status.at) },
        ]}
      />
    </Card>
  );
}

function SplitState({ split: { state, quietMs } }: { split: SplitStatus }): VNode {
  if (state === 'active' && quietMs >= 5000) return <Pill tone="info">quiet for {age(quietMs)}</Pill>;
  return <Pill tone={state === 'active' ? 'ok' : undefined}>{state}</Pill>;
}
