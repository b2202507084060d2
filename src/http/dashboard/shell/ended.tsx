import type { VNode } from 'preact';
import type { JobStatus } from '../../../observe/status.js';
import { Card, Empty } from '../components/card.js';
import { Notice } from '../components/indicators.js';
import { counted, moment } from '../format.js';

/** The line above the figures of a job that has finished, once its worker is gone. `since` is when they were read. */
export function EndedBanner({ since }: { since: number }): VNode {
  return (
    <Notice tone="info">
      <strong>The worker has ended with its job.</strong> These are its last figures, from {moment(since, Date.now())}.
    </Notice>
  );
}

/** What stands in for a view that has to ask the worker. */
export function AfterTheEnd({ view, status }: { view: 'keys' | 'dead-letters'; status: JobStatus }): VNode {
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
