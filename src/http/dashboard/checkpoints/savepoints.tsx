import type { VNode } from 'preact';
import { useCallback, useState } from 'preact/hooks';
import type { Savepoint } from '../../../checkpoint/savepoints/savepoint.js';
import { get, post } from '../api.js';
import { Action, Failure } from '../components/action.js';
import { Card, Empty } from '../components/card.js';
import { Dialog } from '../components/dialog.js';
import { Icon } from '../components/icon.js';
import { Notice, Pill } from '../components/indicators.js';
import { Table } from '../components/table.js';
import { UserText } from '../components/user-text.js';
import { bytes, dateTime } from '../format.js';
import { usePolled } from '../use-polled.js';
import { useRequest } from '../use-request.js';

const POLL_MS = 15_000;

/** The job's savepoints. `taken` counts this page's savepoint requests, and the list is read again when it changes. */
export function Savepoints({ taken }: { taken: number }): VNode {
  const load = useCallback(() => get<{ savepoints: Savepoint[] }>('savepoints'), [taken]);
  const { value, error } = usePolled(load, POLL_MS);
  return (
    <Card title="Savepoints" hint="copies of the state that are yours to keep">
      <Failure error={error} />
      {value?.savepoints.length === 0 && <Empty>None yet. Take one before an upgrade, or to move the job.</Empty>}
      {value && value.savepoints.length > 0 && (
        <Table
          name="savepoints"
          rows={value.savepoints}
          keyOf={({ id }) => id}
          first={8}
          columns={[
            {
              title: 'Name',
              cell: ({ name, stopped, drained }) => (
                <span class="with-pills">
                  <span class="clipped">{name}</span>
                  {stopped && <Pill>{drained ? 'drained and stopped' : 'stopped'}</Pill>}
                </span>
              ),
            },
            { title: 'Taken', cell: ({ createdAt }) => dateTime(createdAt) },
            { title: 'Size', kind: 'numeric', cell: (savepoint) => bytes(savepoint.bytes) },
            { title: 'Location', kind: 'prose', cell: (savepoint) => <Location savepoint={savepoint} /> },
          ]}
        />
      )}
    </Card>
  );
}

/** A button, and the dialog in which a savepoint is named and taken. Closing the dialog does not cancel the request. */
export function SavepointButton({ onTaken }: { onTaken(): void }): VNode {
  const [open, setOpen] = useState(false);
  const [name, setName] = useState('');
  const [{ pending, value, error }, request] = useRequest<Savepoint | undefined>();
  const submit = (event: Event): void => {
    event.preventDefault();
    request(async () => {
      try {
        return await post<Savepoint>('savepoints', name.trim() ? { name: name.trim() } : {});
      } finally {
        onTaken();
        setOpen(true);
      }
    });
  };
  const close = (): void => {
    setOpen(false);
    if (pending) return;
    setName('');
    request(async () => undefined);
  };
  return (
    <>
      <Action look="primary" onClick={() => setOpen(true)}>
        <Icon name="savepoint" />
        {pending && !open ? 'Saving…' : 'Savepoint'}
      </Action>
      {open && (
        <Dialog title="Take a savepoint" onClose={close}>
          <form onSubmit={submit}>
            {value ? (
              <Notice tone="ok">
                <strong>The savepoint is complete</strong> ({bytes(value.bytes)}). To start a job from it, give this to{' '}
                <code>keyloom run --from</code>:
                <p>
                  <Location savepoint={value} />
                </p>
              </Notice>
            ) : (
              <>
                <p class="muted">A copy of the whole job's state, kept until you delete it. The job goes on running.</p>
                <label>
                  Name (optional)
                  <input
                    value={name}
                    placeholder="before-upgrade"
                    autocomplete="off"
                    readOnly={pending}
                    onInput={({ currentTarget }) => setName(currentTarget.value)}
                  />
                </label>
                <Failure error={error} />
              </>
            )}
            <div class="tools">
              <button type="button" onClick={close}>
                {value || pending ? 'Close' : 'Cancel'}
              </button>
              {!value && (
                <Action look="primary" pending={pending}>
                  {pending ? 'Saving…' : 'Take the savepoint'}
                </Action>
              )}
            </div>
          </form>
        </Dialog>
      )}
    </>
  );
}

function Location({ savepoint }: { savepoint: Savepoint }): VNode {
  return (
    <code class="select-whole">
      <UserText text={savepoint.location} />
    </code>
  );
}
