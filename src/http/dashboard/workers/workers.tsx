/*
 * The http/dashboard/workers folder is the Workers view: the processes that run the job, and the Redis servers that
 * hold it.
 *
 * This file draws both tables from the status. `profile.tsx` records a CPU profile, and `worker-name.ts` names a worker
 * for all views.
 *
 * Invariants:
 * - A worker that has joined but not yet reported has an empty host and zeros for metrics, which are shown as unknown.
 * - Only the worker that serves the page can be profiled, since a profile request is not passed on to other workers.
 */
import type { VNode } from 'preact';
import type { JobStatus, RedisStatus, WorkerStatus } from '../../../observe/status.js';
import type { WorkerBody } from '../../bodies.js';
import { Card, Empty } from '../components/card.js';
import { Meter, Pill } from '../components/indicators.js';
import { type Column, Table } from '../components/table.js';
import { age, bytes, counted, duration, NONE, percent, ranges, rate, whole } from '../format.js';
import { Profile } from './profile.js';
import { workerName } from './worker-name.js';

/** A worker whose last metrics report is older than this gets a warning. */
const STALE_REPORT_MS = 10_000;

/** The processes that run the job, and the Redis servers that hold it. */
export function Workers({ status, server }: { status: JobStatus; server: WorkerBody | undefined }): VNode {
  const { workers, keyGroups, at } = status;
  const unowned = keyGroups.filter(({ worker }) => worker === null).length;
  const hint = unowned > 0 ? `${counted(unowned, 'key group')} without an owner` : `${whole(workers.length)} running`;
  const blankUntilReported = (column: Column<WorkerStatus>): Column<WorkerStatus> => ({
    ...column,
    cell: (worker) => (worker.host === '' ? NONE : column.cell(worker)),
  });
  const metricColumns: Column<WorkerStatus>[] = [
    {
      title: 'Handled',
      kind: 'numeric',
      help: 'A record counts once for each step and each attempt',
      cell: ({ processedPerSecond }) => rate(processedPerSecond),
    },
    { title: 'Busy', help: 'The share of time that its event loop works', cell: ({ busy }) => <Meter share={busy} /> },
    {
      title: 'Loop delay',
      kind: 'numeric',
      help: 'The longest recent delay of its event loop',
      cell: ({ eventLoopDelayMs }) => duration(eventLoopDelayMs),
    },
    {
      title: 'Heap',
      cell: ({ heapBytes, heapLimitBytes, rssBytes }) => (
        <>
          <Meter share={heapBytes / heapLimitBytes} text={bytes(heapBytes)} />
          <small>{bytes(rssBytes)} resident</small>
        </>
      ),
    },
    {
      title: 'Cache',
      kind: 'numeric',
      cell: ({ cacheBytes, cacheHitShare }) => (
        <>
          {bytes(cacheBytes)}
          {cacheHitShare !== null && <small>{percent(cacheHitShare)} hits</small>}
        </>
      ),
    },
    { title: 'Up for', kind: 'numeric', cell: ({ startedAt }) => age(at - startedAt) },
  ];
  return (
    <>
      <Card title="Workers" hint={workers.length > 0 && hint}>
        {workers.length === 0 ? (
          <Empty>No worker is running this job.</Empty>
        ) : (
          <Table
            name="workers"
            rows={workers}
            keyOf={({ id }) => id}
            columns={[
              { title: 'Worker', cell: (worker) => <Identity worker={worker} now={at} /> },
              { title: 'Key groups', cell: (worker) => <Groups worker={worker} /> },
              { title: 'Splits', kind: 'numeric', cell: ({ splits }) => whole(splits) },
              {
                title: 'Sinks',
                kind: 'numeric',
                cell: ({ sinks }) => <span title={sinks.join(', ')}>{whole(sinks.length)}</span>,
              },
              ...metricColumns.map(blankUntilReported),
            ]}
          />
        )}
      </Card>
      <Servers status={status} />
      {server && <Profile server={server} />}
    </>
  );
}

function Identity({ worker, now }: { worker: WorkerStatus; now: number }): VNode {
  const reportAgeMs = worker.host === '' ? 0 : now - worker.reportedAt;
  return (
    <span class="with-pills">
      <span class="clipped" title={workerName(worker)}>
        {workerName(worker)}
      </span>
      {worker.coordinator && <Pill tone="info">coordinator</Pill>}
      {reportAgeMs > STALE_REPORT_MS && <Pill tone="warning">figures {age(reportAgeMs)} old</Pill>}
    </span>
  );
}

function Groups({ worker: { keyGroups } }: { worker: WorkerStatus }): VNode {
  const list = ranges(keyGroups);
  return (
    <>
      {whole(keyGroups.length)}
      <small class="clipped short" title={list}>
        {list}
      </small>
    </>
  );
}

function Servers({ status }: { status: JobStatus }): VNode {
  return (
    <Card title="Redis" hint={`the job's state takes ${bytes(status.current.stateBytes)}`}>
      <Table
        name="Redis servers"
        rows={status.redis}
        keyOf={({ address }) => address}
        columns={[
          { title: 'Server', kind: 'prose', cell: ({ address }) => address },
          { title: 'Version', cell: ({ version }) => version },
          {
            title: 'Memory',
            cell: ({ usedBytes, maxBytes }) =>
              maxBytes === null ? (
                `${bytes(usedBytes)}, no limit`
              ) : (
                <Meter share={usedBytes / maxBytes} text={`${bytes(usedBytes)} of ${bytes(maxBytes)}`} />
              ),
          },
          { title: 'Eviction', cell: ({ evictionPolicy }) => evictionPolicy },
          {
            title: 'Persistence',
            cell: (server) => (
              <span class="with-pills">
                {persistenceOf(server)}
                {server.diskFailing && <Pill tone="critical">writes fail</Pill>}
              </span>
            ),
          },
          { title: 'Replicas', kind: 'numeric', cell: ({ replicas }) => whole(replicas) },
        ]}
      />
    </Card>
  );
}

function persistenceOf({ appendOnly, appendFsync, snapshots }: RedisStatus): string {
  if (appendOnly) return appendFsync === null ? 'append-only file' : `append-only file, fsync ${appendFsync}`;
  if (snapshots === null) return 'no append-only file';
  return snapshots ? 'snapshots only' : 'none';
}
