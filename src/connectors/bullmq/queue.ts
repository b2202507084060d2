import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import type { RedisAddress } from '../../storage/redis/address.js';
import { hasHashTag, type RedisClient, RedisEndpoint } from '../redis-connection.js';

/** Which finished jobs BullMQ removes: all, all but this many, or those beyond an age in seconds or a count. */
export type BullmqRemoval = boolean | number | { age: number; count?: number };

/** Where a BullMQ queue is. */
export interface BullmqQueueOptions {
  /** The address of the Redis that holds the queue. */
  redis: RedisAddress;
  /** The prefix of the queue's keys, which must match that of its other clients. The default is `'bull'`. */
  prefix?: string;
}

/** A queue's validated name, prefix and Redis address. */
export class QueueAddress {
  readonly endpoint: RedisEndpoint;
  readonly prefix: string;

  constructor(
    readonly name: string,
    options: BullmqQueueOptions,
    readonly what: string,
  ) {
    if (typeof name !== 'string' || !/^[^:]+$/.test(name)) {
      throw new SetupError(`${what} needs the name of a queue, which cannot be empty or contain a colon.`);
    }
    this.prefix = options.prefix ?? 'bull';
    if (typeof this.prefix !== 'string' || this.prefix === '') {
      throw new SetupError(`The prefix option of ${what} is ${show(this.prefix)}, but it must be text.`);
    }
    this.endpoint = new RedisEndpoint(options.redis, what);
  }

  check(signal: AbortSignal): Promise<void> {
    const base = `${this.prefix}:${this.name}`;
    return this.endpoint.check(signal, async (redis: RedisClient) => {
      if (redis.isCluster && !hasHashTag(base)) {
        throw new SetupError(`${this.what} is on Redis Cluster, so it needs a prefix in braces, such as '{bull}'.`);
      }
      await redis.hlen(`${base}:meta`);
    });
  }

  /**
   * Names a key of this source or sink. The key is in the queue's Cluster slot, but outside `prefix:name:`, where
   * BullMQ would take it for a job.
   */
  keyFor({ job, id }: { job: string; id: string }, part: string | number): string {
    return `${this.prefix}:${this.name}.keyloom:${job}:${id}:${part}`;
  }
}

export function checkRemoval(removal: BullmqRemoval | undefined, what: string): void {
  const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;
  if (removal === undefined || typeof removal === 'boolean' || isCount(removal)) return;
  if (typeof removal === 'object' && isCount(removal?.age) && isCount(removal.count ?? 0)) return;
  throw new SetupError(`${what} is ${show(removal)}: use true, false, a count or { age: seconds, count }.`);
}
