import { Redis, type RedisOptions } from 'ioredis';
import { messageOf, show, withoutCredentials } from '../describe.js';
import { SetupError } from '../errors.js';

/** ioredis neither reconnects nor resends: whoever holds the connection must first see what it has reached. */
export const CONNECTION_OPTIONS = {
  lazyConnect: true,
  retryStrategy: () => null,
  maxRetriesPerRequest: null,
  connectTimeout: 5000,
  socketTimeout: 10_000,
  disconnectTimeout: 50,
  protocol: 2,
} satisfies RedisOptions;

export interface ServerInfo {
  /** Changes whenever the data may have gone back in time: at a restart and at a failover. */
  readonly identity: string;
  readonly field: (name: string) => string | undefined;
}

/** A master takes a new replication id when its first replica attaches, so two open connections may disagree on that. */
export function isSameProcess(identity: string | undefined, other: string | undefined): boolean {
  return identity?.split('/')[0] === other?.split('/')[0];
}

/** Connects, and asks who answers. The connection is closed if that fails. */
export async function greet(redis: Redis): Promise<ServerInfo> {
  // The reason for a failed connection comes as an event; the rejection says only that it is closed.
  let reason: unknown;
  redis.on('error', (error) => {
    reason ??= error;
  });
  try {
    await redis.connect();
    const info = await redis.info();
    // After a refused SELECT, ioredis would carry on in database 0.
    if (reason) throw reason;
    const field = (name: string): string | undefined => new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(info)?.[1];
    return { identity: `${field('run_id')}/${field('master_replid')}`, field };
  } catch (error) {
    redis.disconnect();
    // Without the cause, which holds the AUTH command and so the password.
    throw new Error(messageOf(reason ?? error));
  }
}

/** Fails in one sentence unless the address leads to a Redis that can hold a job. */
export async function checkRedis(address: string): Promise<void> {
  const shown = typeof address === 'string' ? withoutCredentials(address) : '';
  if (!/^rediss?:\/\/[^/]/.test(shown) || !URL.canParse(address)) {
    throw new SetupError(`The Redis address ${show(shown)} is not valid: give one such as 'redis://127.0.0.1:6379'.`);
  }
  const redis = new Redis(address, CONNECTION_OPTIONS);
  const { field } = await greet(redis).catch((error: Error) => {
    throw /^(WRONGPASS|NOAUTH|ERR AUTH|ERR invalid password)/.test(error.message)
      ? new SetupError(`Cannot log in to Redis at ${shown}: check the user and password.`)
      : new SetupError(`Cannot reach Redis at ${shown}: ${error.message.replace(/\.$/, '')}.`);
  });
  redis.disconnect();
  const refuse = (reason: string): never => {
    throw new SetupError(`Redis at ${shown} ${reason}.`);
  };
  if (Number.parseInt(field('redis_version') ?? '', 10) < 7)
    refuse(`is version ${field('redis_version')}, but 7.0 or later is needed`);
  if (field('cluster_enabled') === '1') refuse('is a cluster node, but a job needs a standalone Redis');
  if (field('role') === 'slave') refuse('is a replica, but a job needs its master');
  if (Number(field('maxmemory')) > 0 && field('maxmemory_policy') !== 'noeviction') {
    refuse(`may evict the job's state (maxmemory-policy ${field('maxmemory_policy')}): set that policy to noeviction`);
  }
}
