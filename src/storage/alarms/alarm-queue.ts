import type { Queue, Worker } from 'bullmq';
import { Redis, type RedisOptions, ReplyError } from 'ioredis';
import { within } from '../../base/async/signal.js';
import type { Keys } from '../redis/keys.js';
import type { Login } from '../redis/login.js';
import type { Servers } from '../redis/servers.js';

export interface AlarmQueueSetup {
  readonly servers: Servers;
  readonly keys: Keys;
  /** Puts a wake-up in the group's mailbox. */
  ring(group: number): Promise<void>;
}

/** Both ends of the BullMQ queue of alarms, on the master that the home shard has now. */
export class AlarmQueue {
  readonly queue: Queue;
  /** Aborted when the shard has another master, or this one refuses. The queue is of no more use then. */
  readonly lost: AbortSignal;
  private readonly worker: Worker;
  private readonly connections: Redis[] = [];
  private readonly unfollow: () => void;
  private closing: Promise<void> | undefined;

  constructor(bullmq: typeof import('bullmq'), { servers, keys, ring }: AlarmQueueSetup) {
    const losing = new AbortController();
    this.lost = losing.signal;
    const connection = this.connect(servers.optionsFor(keys.job), servers.login);
    this.unfollow = servers.follow(keys.job, () => losing.abort());
    const options = { prefix: keys.shard, connection };
    this.queue = new bullmq.Queue('alarms', {
      ...options,
      skipVersionCheck: true,
      streams: { events: { maxLen: 100 } },
    });
    // A worker that skips the check takes the server for Redis 5, and rounds each wait up to whole seconds.
    this.worker = new bullmq.Worker('alarms', (alarm) => ring(alarm.data.group), { ...options, concurrency: 32 });
    // The worker's own links report an outage.
    const onError = (error: Error): void => {
      if (error instanceof ReplyError) losing.abort();
    };
    this.queue.on('error', onError);
    this.worker.on('error', onError);
  }

  close(): Promise<void> {
    this.unfollow();
    // BullMQ's own closing waits for a Redis that may never answer.
    this.closing ??= within(300, Promise.all([this.worker.close(true), this.queue.close()])).then(() => {
      for (const connection of this.connections) connection.disconnect();
    });
    return this.closing;
  }

  /** BullMQ duplicates the connection for its blocking reads, and that one must be closed too. */
  private connect(master: RedisOptions, login: Login): Redis {
    const retryStrategy = (tries: number): number | null => (this.closing ? null : Math.min(50 * tries, 500));
    const options = { ...master, lazyConnect: false, socketTimeout: undefined, retryStrategy };
    const redis = new Redis(options).on('error', () => {});
    const duplicate = redis.duplicate.bind(redis);
    redis.duplicate = ((override) => {
      // Naming a connection takes a permission of its own.
      const copy = duplicate({ ...override, connectionName: undefined }).on('error', () => {});
      this.connections.push(login.keepLoggedIn(copy));
      return copy;
    }) as Redis['duplicate'];
    this.connections.push(login.keepLoggedIn(redis));
    return redis;
  }
}
