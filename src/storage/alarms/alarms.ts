import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import type { Logger } from '../../base/log/log.js';
import { AlarmQueue, type AlarmQueueSetup } from './alarm-queue.js';

/** Under load, earliest times change with every commit; alarms follow at most this often. */
const ARMING_PAUSE_MS = 10;
/** After Redis has refused BullMQ, as it does while a slot moves. BullMQ itself would try again without a pause. */
const REOPENING_PAUSE_MS = 500;

export interface AlarmsSetup extends AlarmQueueSetup {
  readonly log: Logger;
  now(): number;
}

/**
 * One delayed BullMQ job for each key group's earliest timer. Timers themselves are state, so an alarm that is lost,
 * late or doubled does no harm: owners arm again when they take a group, and look for due timers every second.
 */
export class Alarms {
  private readonly armed = new Map<number, number>();
  private readonly wanted = new Map<number, { at: number; replaces: number | undefined }>();
  private opened: Promise<AlarmQueue | undefined> | undefined;
  private arming = false;
  private closed = false;

  constructor(private readonly setup: AlarmsSetup) {}

  /** Loads BullMQ, which a job without timers never needs. */
  prepare(): Promise<AlarmQueue | undefined> {
    this.opened ??= this.open().catch((error) => {
      this.setup.log.warn(`Alarms cannot be used, so timers may fire up to a second late: ${messageOf(error)}`);
      return undefined;
    });
    return this.opened;
  }

  /** Makes sure that an alarm rings for the group at `at`, or sooner. */
  arm(group: number, at: number): void {
    const armed = this.armed.get(group);
    const pending = armed !== undefined && armed > this.setup.now();
    if (armed === at || (pending && armed < at)) return;
    this.armed.set(group, at);
    this.wanted.set(group, { at, replaces: this.wanted.get(group)?.replaces ?? (pending ? armed : undefined) });
    if (!this.arming) void this.flush();
  }

  forget(group: number): void {
    this.armed.delete(group);
  }

  async close(): Promise<void> {
    this.closed = true;
    await (await this.opened)?.close();
  }

  private async open(): Promise<AlarmQueue | undefined> {
    const [bullmq] = await Promise.all([import('bullmq'), this.setup.servers.login.refresh()]);
    if (this.closed) return undefined;
    const queue = new AlarmQueue(bullmq, this.setup);
    queue.lost.addEventListener('abort', () => void this.reopen(queue));
    return queue;
  }

  /** The new master may lack alarms that the old one had. */
  private async reopen(lost: AlarmQueue): Promise<void> {
    await Promise.all([lost.close(), sleep(REOPENING_PAUSE_MS, undefined, { ref: false })]);
    if (this.closed) return;
    this.opened = undefined;
    for (const [group, at] of this.armed) {
      if (at > this.setup.now() && !this.wanted.has(group)) this.wanted.set(group, { at, replaces: undefined });
    }
    await this.prepare();
    if (!this.arming) await this.flush();
  }

  private async flush(): Promise<void> {
    this.arming = true;
    while (this.wanted.size > 0 && !this.closed) {
      const opened = await this.prepare();
      if (!opened) break;
      const { queue, lost } = opened;
      const wanted = [...this.wanted];
      this.wanted.clear();
      // BullMQ ignores a job whose id exists, so the id holds the time. It may be neither a number nor hold a colon.
      const idOf = (group: number, at: number): string => `group-${group}-at-${at}`;
      const alarms = wanted.map(([group, { at }]) => ({
        name: 'alarm',
        data: { group },
        opts: {
          jobId: idOf(group, at),
          delay: Math.max(0, at - this.setup.now()),
          removeOnComplete: true,
          removeOnFail: true,
        },
      }));
      const replaced = wanted.flatMap(([group, { replaces }]) =>
        replaces === undefined ? [] : [idOf(group, replaces)],
      );
      const changes = Promise.allSettled([queue.addBulk(alarms), ...replaced.map((id) => queue.remove(id))]);
      await unlessAborted(changes, lost).catch(() => {});
      await sleep(ARMING_PAUSE_MS);
    }
    this.arming = false;
  }
}
