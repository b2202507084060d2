import type { Holding } from '../engine/held-keys.js';
import type { KeyCell } from '../engine/key-cell.js';
import { deliberateWaitOf, type JobLimitWatch } from './deliberate-waits.js';
import { HeldTally, isFull } from './held-tally.js';
import { PERSISTENT_FAILURES } from './progress.js';
import type { NodeHealth } from './report.js';
import { arrivalAt, messagesOf, queueOf, type StalledCell } from './stalled-cell.js';
import type { FullKeys } from './status.js';

/**
 * A key counts as failing once it has been retrying for `FAILING_OFTEN_MS` with at least `PERSISTENT_FAILURES`
 * failures, or for `FAILING_LONG_MS` with any number.
 */
const FAILING_OFTEN_MS = 2000;
const FAILING_LONG_MS = 10_000;

/** What waits in the stalled keys of one step. Keys that wait on purpose count only in `heldKeys`. */
export interface StalledKeys
  extends Pick<NodeHealth, 'oldestWaitingMs' | 'waiting' | 'longestQueue' | 'failingKeys' | 'heldKeys' | 'newlyFull'> {
  bytes: number;
}

/**
 * Scans one step's stalled keys once a period, so that processing a record does not have to track queues or failures.
 */
export class KeyQueues {
  /**
   * When each key was first seen retrying its current message or timer. `work` identifies which one that is: the
   * timer's name, or the message's time of arrival.
   */
  private readonly retrying = new WeakMap<KeyCell, { since: number; work: unknown; failures: number }>();
  /** The keys that have been full since they were last free, so that one which fills up again is not news. */
  private knownFull = new WeakSet<KeyCell>();

  /** `whenFull` is what a full key of this step does to its senders. */
  constructor(
    private readonly whenFull: Pick<FullKeys, 'refuses' | 'pausedSources'>,
    private readonly jobLimit: JobLimitWatch,
  ) {}

  /** `attempts` is the step's running total, and `now` is by the job's clock. */
  measure(cells: Iterable<[KeyCell, Holding | undefined]>, attempts: number, now: number): StalledKeys {
    let [oldestAt, waiting, bytes, failing] = [now, 0, 0, 0];
    let longest: StalledCell | undefined;
    let worst: StalledCell | undefined;
    let newlyFull: NodeHealth['newlyFull'];
    const held = new HeldTally();
    const knownFull = new WeakSet<KeyCell>();
    const jobLimitBinds = this.jobLimit.binds(attempts, now);
    for (const [cell, holding] of cells) {
      if (!cell.stalled) continue;
      const count = messagesOf(cell);
      // The message of a running attempt does not count as waiting, however long the attempt takes.
      const skipped = cell.running && count > 0 ? 1 : 0;
      const waitsFor = cell.running && count === skipped ? undefined : deliberateWaitOf(cell, now, jobLimitBinds);
      const timerAt = (cell.queued || waitsFor) && count === 0 ? cell.earliestTimer(false) : undefined;
      const since = arrivalAt(cell, skipped) ?? timerAt ?? now;
      const stalled = { cell, holding, waitsFor };
      held.add(stalled, now - since);
      const wasFull = holding !== undefined && this.knownFull.has(cell);
      if (wasFull || isFull(stalled)) knownFull.add(cell);
      if (!wasFull && isFull(stalled))
        newlyFull = { count: (newlyFull?.count ?? 0) + 1, example: newlyFull?.example ?? queueOf(stalled) };
      if (waitsFor === 'rate-limit') this.jobLimit.see(cell, since, now);
      // A key that waits on purpose or for other code, or whose state is damaged, has a finding of its own.
      if (waitsFor || cell.wait || cell.damage) {
        this.retrying.delete(cell);
        continue;
      }
      oldestAt = Math.min(oldestAt, since);
      waiting += count - skipped + (timerAt === undefined ? 0 : 1);
      bytes += cell.backlogBytes;
      if (count > 1 && cell.backlogBytes > (longest?.cell.backlogBytes ?? 0)) longest = stalled;
      if (!this.isFailing(cell, now)) continue;
      failing++;
      if (!worst || cell.retry![0] > worst.cell.retry![0]) worst = stalled;
    }
    this.knownFull = knownFull;
    return {
      oldestWaitingMs: now - oldestAt,
      waiting,
      bytes,
      longestQueue: longest ? queueOf(longest) : null,
      failingKeys: worst ? { count: failing, worst: queueOf(worst) } : null,
      heldKeys: held.result(this.whenFull),
      newlyFull,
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
