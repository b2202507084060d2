/*
 * The http/dashboard/checkpoints folder is the Checkpoints view, which shows whether the job could be restored, and
 * from how long ago.
 *
 * This file draws the recent checkpoints from the status. `savepoints.tsx` lists the savepoints, which are not in the
 * status and so are polled separately, and has the header's button that takes one.
 *
 * Invariants:
 * - A job without checkpoints gets an explanation instead, and neither the list of savepoints nor the button.
 * - Closing the dialog does not cancel a savepoint. The dialog opens again with the result.
 */
import type { VNode } from 'preact';
import type { CheckpointStatus, JobStatus } from '../../../observe/status.js';
import { Card, Empty, PropertyList } from '../components/card.js';
import { Pill } from '../components/indicators.js';
import { Table } from '../components/table.js';
import { UserText } from '../components/user-text.js';
import { age, bytes, duration, moment, NONE, relative, whole } from '../format.js';

const TONES = { completed: 'ok', abandoned: undefined, failed: 'critical' } as const;
const BARS = 50;

const keyOf = ({ id, startedAt }: CheckpointStatus): string => `${id} ${startedAt}`;
const size = (count: number | null | undefined): string => (count == null ? NONE : bytes(count));

/** The job's recent checkpoints. */
export function Checkpoints({ status: { checkpoints, at } }: { status: JobStatus }): VNode {
  const { everyMs, completed, running, history } = checkpoints;
  if (everyMs === null) {
    return (
      <Card title="Checkpoints">
        <Empty>
          This job has <code>checkpoint: false</code>, so it cannot be restored if Redis loses its data.
        </Empty>
      </Card>
    );
  }
  const newest = history.find(({ result }) => result === 'completed');
  const failures = history.filter(({ result }) => result === 'failed').length;
  return (
    <Card title="Checkpoints" hint={`every ${duration(everyMs)}, unless nothing has changed`}>
      <PropertyList
        properties={[
          ['Newest complete', completed === null ? 'None yet' : `#${newest?.id ?? completed}`],
          ['Completed', newest ? relative(Math.min(newest.startedAt + newest.durationMs, at), at) : NONE],
          ['Duration', newest ? duration(newest.durationMs) : NONE],
          ['Size', size(newest?.bytes)],
          [
            'Failed',
            <span key="failed" data-tone={failures > 0 ? 'critical' : undefined}>
              {history.length > 0 ? `${whole(failures)} of the last ${history.length}` : NONE}
            </span>,
          ],
          ['Under way', running ? `#${running.id}, for ${age(at - running.startedAt)}` : 'None'],
        ]}
      />
      {history.length === 0 ? (
        <Empty>No checkpoint has been taken yet. The first follows the first change of state.</Empty>
      ) : (
        <>
          <Durations history={history} everyMs={everyMs} />
          <Table
            name="checkpoints"
            rows={history}
            keyOf={keyOf}
            first={8}
            columns={[
              { title: 'Checkpoint', cell: ({ id }) => `#${id}` },
              { title: 'Result', cell: ({ result }) => <Pill tone={TONES[result]}>{result}</Pill> },
              { title: 'Started', cell: ({ startedAt }) => moment(startedAt, at) },
              { title: 'Duration', kind: 'numeric', cell: ({ durationMs }) => duration(durationMs) },
              {
                title: 'Size',
                kind: 'numeric',
                help: 'What a restore reads',
                cell: (checkpoint) => size(checkpoint.bytes),
              },
              {
                title: 'Uploaded',
                kind: 'numeric',
                help: 'What it added to the store',
                cell: ({ uploadedBytes }) => size(uploadedBytes),
              },
              history.some(({ error }) => error !== null) && {
                title: 'Cause',
                kind: 'prose',
                cell: ({ error }) => error !== null && <UserText text={error} />,
              },
            ]}
          />
        </>
      )}
    </Card>
  );
}

/** A bar for each checkpoint's duration, oldest first. A line marks the interval once a duration reaches half of it. */
function Durations({ history, everyMs }: { history: readonly CheckpointStatus[]; everyMs: number }): VNode {
  const longest = Math.max(...history.map(({ durationMs }) => durationMs), 1);
  const showsInterval = longest >= everyMs / 2;
  const top = showsInterval ? Math.max(longest, everyMs) : longest;
  const height = (ms: number): string => `${(ms / top) * 100}%`;
  const caption = `Durations, oldest first. The longest took ${duration(longest)}.`;
  return (
    <figure class="card-body">
      <figcaption class="muted">
        {caption} {showsInterval && 'The dashed line is the interval.'}
      </figcaption>
      <div class="bars" style={{ gridTemplateColumns: `repeat(${Math.max(BARS, history.length)}, 1fr)` }}>
        {history.toReversed().map((checkpoint) => {
          const { id, result, durationMs } = checkpoint;
          const tone = result === 'completed' ? (durationMs > everyMs ? 'warning' : 'info') : TONES[result];
          return (
            <span
              key={keyOf(checkpoint)}
              class="bar"
              data-tone={tone}
              title={`#${id}, ${result}, ${duration(durationMs)}`}
              style={{ height: height(durationMs) }}
            />
          );
        })}
        {showsInterval && <span class="bars-limit" style={{ bottom: height(everyMs) }} />}
      </div>
    </figure>
  );
}
