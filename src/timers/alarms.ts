import { setTimeout as sleep } from 'node:timers/promises';
import type { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { messageOf } from '../describe.js';
import type { Logger } from '../log.js';
import type { Keys } from '../redis/keys.js';
import type { Servers } from '../redis/servers.js';
import { within } from '../signal.js';

/** Under load, earliest times change with every commit; alarms follow at most this often. */
const ARMING_PAUSE_MS = 10;

export interface AlarmsSetup {
  readonly servers: Servers;
  readonly keys: Keys;
  readonly log: Logger;
  now(): number;
  /** Puts a wake-up in the group's mailbox. */
  ring(group: number): Promise<void>;
}

/**
 * One delayed BullMQ job for each key group's earliest timer. Timers themselves are state, so an alarm that is lost,
 * late or doubled does no harm: owners arm again when they take a group, and look for due timers every second.
 */
export class Alarms {
  private readonly armed = new Map<number, number>();
  private readonly wanted = new Map<number, { at: number; replaces: number | undefined }>();
  private readonly connections: Redis[] = [];
  private opened: ReturnType<Alarms['prepare']> | undefined;
  private arming = false;
  private closed = false;

  constructor(private readonly setup: AlarmsSetup) {}

  /** Loads BullMQ, which a job without timers never needs. */
  prepare(): Promise<{ queue: Queue; worker: Worker } | undefined> {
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
    const opened = await this.opened;
    // BullMQ's own closing waits for a Redis that may never answer.
    await within(300, Promise.all([opened?.worker.close(true), opened?.queue.close()]));
    for (const connection of this.connections) connection.disconnect();
  }

  private async open(): Promise<{ queue: Queue; worker: Worker } | undefined> {
    const bullmq = await import('bullmq');
    if (this.closed) return undefined;
    const options = { prefix: this.setup.keys.shard, connection: this.connect(), skipVersionCheck: true };
    const queue = new bullmq.Queue('alarms', { ...options, streams: { events: { maxLen: 100 } } });
    const ring = (alarm: { data: { group: number } }): Promise<void> => this.setup.ring(alarm.data.group);
    const worker = new bullmq.Worker('alarms', ring, { ...options, concurrency: 32 });
    // The worker's own links report an outage.
    queue.on('error', () => {});
    worker.on('error', () => {});
    return { queue, worker };
  }

  /** BullMQ duplicates the connection for its blocking reads, and that one must be closed too. */
  private connect(): Redis {
    const retryStrategy = (tries: number): number | null => (this.closed ? null : Math.min(50 * tries, 500));
    const options = { maxRetriesPerRequest: null, retryStrategy, disconnectTimeout: 50, protocol: 2 } as const;
    const redis = new Redis(this.setup.servers.address, options).on('error', () => {});
    const duplicate = redis.duplicate.bind(redis);
    redis.duplicate = ((override) => {
      const copy = duplicate(override).on('error', () => {});
      this.connections.push(copy);
      return copy;
    }) as Redis['duplicate'];
    this.connections.push(redis);
    return redis;
  }

  private async flush(): Promise<void> {
    this.arming = true;
    const queue = (await this.prepare())?.queue;
    while (queue && this.wanted.size > 0 && !this.closed) {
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
      await Promise.allSettled([queue.addBulk(alarms), ...replaced.map((id) => queue.remove(id))]);
      await sleep(ARMING_PAUSE_MS);
    }
    this.arming = false;
  }
}
