import type { KeyCell } from '../engine/key-cell.js';
import type { StashedMessage } from '../engine/stash.js';
import { STASH_SLOT } from '../state/layout.js';
import { failureText, keyText } from './meters.js';
import { PERSISTENT_FAILURES } from './progress.js';
import type { NodeHealth } from './report.js';
import type { KeyQueue } from './status.js';

/**
 * A key counts as failing once it has been retrying for `FAILING_OFTEN_MS` with at least `PERSISTENT_FAILURES`
 * failures, or for `FAILING_LONG_MS` with any number.
 */
const FAILING_OFTEN_MS = 2000;
const FAILING_LONG_MS = 10_000;

/** What waits in the stalled keys of one step. */
export interface StalledKeys extends Pick<NodeHealth, 'oldestWaitingMs' | 'waiting' | 'longestQueue' | 'failingKeys'> {
  bytes: number;
}

/** Scans the stalled keys once a period, so that processing a record does not have to track queues or failures. */
export class KeyQueues {
  /**
   * When each key was first seen retrying its current message or timer. `work` identifies which one that is: the
   * timer's name, or the message's time of arrival.
   */
  private readonly retrying = new WeakMap<KeyCell, { since: number; work: unknown; failures: number }>();

  /** `now` is by the job's clock. */
  measure(cells: Iterable<KeyCell>, now: number): StalledKeys {
    let [oldestAt, waiting, bytes, failing] = [now, 0, 0, 0];
    let longest: KeyCell | undefined;
    let worst: KeyCell | undefined;
    for (const cell of cells) {
      // A key that waits for other code, or whose state is damaged, has a finding of its own.
      if (cell.wait || cell.damage || !cell.stalled) continue;
      const count = messagesOf(cell);
      // The message of a running attempt does not count as waiting, however long the attempt takes.
      const skipped = cell.running && count > 0 ? 1 : 0;
      const timerAt = cell.queued && count === 0 ? cell.earliestTimer(false) : undefined;
      oldestAt = Math.min(oldestAt, arrivalAt(cell, skipped) ?? timerAt ?? now);
      waiting += count - skipped + (timerAt === undefined ? 0 : 1);
      bytes += cell.backlogBytes;
      if (count > 1 && cell.backlogBytes > (longest?.backlogBytes ?? 0)) longest = cell;
      if (!this.isFailing(cell, now)) continue;
      failing++;
      if (!worst || cell.retry![0] > worst.retry![0]) worst = cell;
    }
    return {
      oldestWaitingMs: now - oldestAt,
      waiting,
      bytes,
      longestQueue: longest ? queueOf(longest) : null,
      failingKeys: worst ? { count: failing, worst: queueOf(worst) } : null,
    };
  }

  private isFailing(cell: KeyCell, now: number): boolean {
    const [failures = 0, , timer] = cell.retry ?? [];
    if (failures === 0) {
      this.retrying.delete(cell);
      return false;
    }
    const work = timer ?? arrivalAt(cell, 0);
    const seen = this.retrying.get(cell);
    const since = seen && seen.work === work && seen.failures <= failures ? seen.since : now;
    this.retrying.set(cell, { since, work, failures });
    return now - since >= (failures >= PERSISTENT_FAILURES ? FAILING_OFTEN_MS : FAILING_LONG_MS);
  }
}

const messagesOf = (cell: KeyCell): number => (cell.hasStash ? cell.rows(STASH_SLOT).size : 0);

/** The time at which the first or second message of the key's stash arrived. */
function arrivalAt(cell: KeyCell, index: 0 | 1): number | undefined {
  const page = cell.hasStash ? cell.rows(STASH_SLOT).firstPage : undefined;
  const row = page?.rows[index] ?? page?.next?.rows[0];
  return (row?.value as StashedMessage | undefined)?.[1];
}

function queueOf(cell: KeyCell): KeyQueue {
  const [failures = 0, , , error] = cell.retry ?? [];
  return {
    key: keyText(cell.key),
    messages: messagesOf(cell),
    bytes: cell.backlogBytes,
    failures,
    error: error ? failureText(error) : null,
  };
}
