import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import { Notice } from '../components/indicators.js';
import { dateTime } from '../format.js';
import { StoredText } from '../stored-text.js';

const dismissed = new StoredText('localStorage', 'keyloom-dismissed-restore');

/**
 * Reports the last time that Redis lost data. With `canDismiss`, the user can hide the notice until the next restore.
 */
export function RestoreNotice({
  status,
  canDismiss = false,
}: {
  status: JobStatus;
  canDismiss?: boolean;
}): VNode | null {
  const [hidden, setHidden] = useState(() => dismissed.get());
  const { job, lastRestore } = status;
  if (!lastRestore) return null;
  const { at, checkpoint, detail } = lastRestore;
  const name = `${job} ${at}`;
  if (canDismiss && hidden === name) return null;
  const dismiss = (): void => {
    dismissed.set(name);
    setHidden(name);
  };
  return (
    <Notice tone="warning">
      <strong>
        The job {checkpoint === null ? 'began again' : `was restored from checkpoint #${checkpoint}`} at {dateTime(at)}.
      </strong>
      <p>
        {detail}{' '}
        {canDismiss && (
          <button type="button" class="link" onClick={dismiss}>
            Dismiss
          </button>
        )}
      </p>
    </Notice>
  );
}
