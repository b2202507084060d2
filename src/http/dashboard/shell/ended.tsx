import type { VNode } from 'preact';
import type { JobStatus } from '../../../observe/status.js';
import { Card, Empty } from '../components/card.js';
import { Notice } from '../components/indicators.js';
import { counted, moment } from '../format.js';

/** The banner for a finished job whose worker has ended. `since` is when the last status was read. */
export function EndedBanner({ since }: { since: number }): VNode {
  return (
    <Notice tone="info">
      <strong>The worker has ended with its job.</strong> These are its last figures, from {moment(since, Date.now())}.
    </Notice>
  );
}

/** Replaces a view that needs requests of its own, once the worker has ended. */
export function EndedView({ view, status }: { view: 'keys' | 'dead-letters'; status: JobStatus }): VNode {
  if (view === 'keys') {
    return (
      <Card title="Look up a key">
        <Empty>
          No worker is left to ask. <code>keyloom state</code> shows what is stored for a key.
        </Empty>
      </Card>
    );
  }
  return (
    <Card title="Dead letters">
      <Empty>
        The job finished with {counted(status.deadLetters, 'dead letter')}.{' '}
        {status.deadLetters > 0 && (
          <>
            <code>keyloom dead-letters</code> lists them without a worker.
          </>
        )}
      </Empty>
    </Card>
  );
}
