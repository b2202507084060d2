/*
 * The storage/alarms folder wakes a key group when its earliest processing-time timer is due. An _alarm_ is one delayed
 * BullMQ job for a group. When it _rings_, whichever worker takes it puts a wake-up in the group's mailbox.
 *
 * `Alarms` decides which alarms to add and remove, and batches those changes. `AlarmQueue` holds the BullMQ queue and
 * worker on one master, and is replaced when the home shard moves to another.
 *
 * - Alarms only reduce latency. The timers themselves are state, an owner arms its alarm again when it takes a group,
 *   and it looks for due timers every second. An alarm that is lost, late or duplicated therefore does no harm.
 * - BullMQ is loaded on first use, so a job without timers does not pay for it.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import type { Logger } from '../../base/log/log.js';
import { AlarmQueue, type AlarmQueueSetup } from './alarm-queue.js';

/** Under load a group's earliest timer changes with every commit, so changes are sent to BullMQ at most this often. */
const ARMING_PAUSE_MS = 10;
/**
 * The wait after Redis has refused a command of BullMQ's, as it does while a slot moves. BullMQ would retry at once.
 */
const REOPENING_PAUSE_MS = 500;

export interface AlarmsSetup extends AlarmQueueSetup {
  readonly log: Logger;
  now(): number;
}

/** Keeps one delayed BullMQ job for each key group's earliest timer. */
export class Alarms {
  /** By group: the time of its latest alarm, whether or not BullMQ has it yet. */
  private readonly armed = new Map<number, number>();
  /** By group: the alarm that BullMQ does not have yet, and the time of the alarm that this one replaces. */
  private readonly unsent = new Map<number, { at: number; replaces: number | undefined }>();
  private opened: Promise<AlarmQueue | undefined> | undefined;
  private isFlushing = false;
  private closed = false;

  constructor(private readonly setup: AlarmsSetup) {}

  /** Loads BullMQ and opens the queue, once. Gives `undefined` if that fails, or after `close`. */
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
    this.unsent.set(group, { at, replaces: this.unsent.get(group)?.replaces ?? (pending ? armed : undefined) });
    if (!this.isFlushing) void this.flush();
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

  /** Opens a new queue and sends all pending alarms again, since a new master may lack those that the old one had. */
  private async reopen(lost: AlarmQueue): Promise<void> {
    await Promise.all([lost.close(), sleep(REOPENING_PAUSE_MS, undefined, { ref: false })]);
    if (this.closed) return;
    this.opened = undefined;
    for (const [group, at] of this.armed) {
      if (at > this.setup.now() && !this.unsent.has(group)) this.unsent.set(group, { at, replaces: undefined });
    }
    await this.prepare();
    if (!this.isFlushing) await this.flush();
  }

  private async flush(): Promise<void> {
    this.isFlushing = true;
    while (this.unsent.size > 0 && !this.closed) {
      const opened = await this.prepare();
      if (!opened) break;
      const { queue, lost } = opened;
      const unsent = [...this.unsent];
      this.unsent.clear();
      // BullMQ ignores a job whose id exists, so the id includes the time. An id must not be a number or contain a
      // colon.
      const idOf = (group: number, at: number): string => `group-${group}-at-${at}`;
      const alarms = unsent.map(([group, { at }]) => ({
        name: 'alarm',
        data: { group },
        opts: {
          jobId: idOf(group, at),
          delay: Math.max(0, at - this.setup.now()),
          removeOnComplete: true,
          removeOnFail: true,
        },
      }));
      const replaced = unsent.flatMap(([group, { replaces }]) =>
        replaces === undefined ? [] : [idOf(group, replaces)],
      );
      const changes = Promise.allSettled([queue.addBulk(alarms), ...replaced.map((id) => queue.remove(id))]);
      await unlessAborted(changes, lost).catch(() => {});
      await sleep(ARMING_PAUSE_MS);
    }
    this.isFlushing = false;
  }
}
