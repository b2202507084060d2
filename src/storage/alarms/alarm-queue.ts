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

/** The BullMQ queue of alarms and a BullMQ worker for it, on the home shard's current master. */
export class AlarmQueue {
  readonly queue: Queue;
  /**
   * Aborted when the shard moves to another master, or this master refuses a command. The queue must then be replaced.
   */
  readonly lost: AbortSignal;
  private readonly worker: Worker;
  private readonly connections: Redis[] = [];
  private readonly unfollow: () => void;
  private closing: Promise<void> | undefined;

  constructor(bullmq: typeof import('bullmq'), { servers, keys, ring }: AlarmQueueSetup) {
    const losing = new AbortController();
    this.lost = losing.signal;
    const connection = this.connect(servers.optionsFor(keys.job), servers.login);
    this.unfollow = servers.onMasterChange(keys.job, () => losing.abort());
    const options = { prefix: keys.shard, connection };
    this.queue = new bullmq.Queue('alarms', {
      ...options,
      skipVersionCheck: true,
      streams: { events: { maxLen: 100 } },
    });
    // The worker does not skip the version check: it would assume Redis 5, and round each wait up to whole seconds.
    this.worker = new bullmq.Worker('alarms', (alarm) => ring(alarm.data.group), { ...options, concurrency: 32 });
    // Connection errors are ignored, since the Keyloom worker's own connections report an outage.
    const onError = (error: Error): void => {
      if (error instanceof ReplyError) losing.abort();
    };
    this.queue.on('error', onError);
    this.worker.on('error', onError);
  }

  close(): Promise<void> {
    this.unfollow();
    // BullMQ's `close` waits for Redis, which may never answer.
    this.closing ??= within(300, Promise.all([this.worker.close(true), this.queue.close()])).then(() => {
      for (const connection of this.connections) connection.disconnect();
    });
    return this.closing;
  }

  /**
   * Opens a connection, and tracks the duplicates that BullMQ makes of it for blocking reads, so that all get closed.
   */
  private connect(master: RedisOptions, login: Login): Redis {
    const retryStrategy = (tries: number): number | null => (this.closing ? null : Math.min(50 * tries, 500));
    const options = { ...master, lazyConnect: false, socketTimeout: undefined, retryStrategy };
    const redis = new Redis(options).on('error', () => {});
    const duplicate = redis.duplicate.bind(redis);
    redis.duplicate = ((override) => {
      // BullMQ names the duplicate, but CLIENT SETNAME would need a further ACL permission.
      const copy = duplicate({ ...override, connectionName: undefined }).on('error', () => {});
      this.connections.push(login.keepLoggedIn(copy));
      return copy;
    }) as Redis['duplicate'];
    this.connections.push(login.keepLoggedIn(redis));
    return redis;
  }
}
