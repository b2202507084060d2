import { type Redis, ReplyError } from 'ioredis';
import { nameOf } from '../storage/redis/address.js';
import { infoFields } from '../storage/redis/server-info.js';
import type { RedisStatus } from './status.js';

/** Reads the persistence settings and the memory use of the server behind this connection. */
export async function redisStatusOf(redis: Redis): Promise<RedisStatus> {
  const [info, config] = await Promise.all([
    redis.info(),
    // Managed services rename or forbid CONFIG.
    redis.config('GET', 'save', 'appendfsync').catch((error: Error) => {
      if (!(error instanceof ReplyError)) throw error;
      return [];
    }) as Promise<string[]>,
  ]);
  const field = infoFields(info);
  const setting = (name: string): string | undefined => config.find((_, at) => at % 2 === 1 && config[at - 1] === name);
  const { path, host = '', port = 0 } = redis.options;
  const appendOnly = field('aof_enabled') === '1';
  const snapshots = setting('save') === undefined ? null : setting('save') !== '';
  return {
    address: path ?? nameOf({ host, port }),
    version: field('redis_version') ?? '',
    // Redis itself leaves these buffers out when it compares with maxmemory.
    usedBytes: Number(field('used_memory') ?? 0) - Number(field('mem_not_counted_for_evict') ?? 0),
    maxBytes: Number(field('maxmemory')) || null,
    hidesLimit: field('maxmemory') === undefined,
    evictionPolicy: field('maxmemory_policy') ?? 'unknown',
    appendOnly,
    snapshots,
    appendFsync: setting('appendfsync') ?? null,
    diskFailing:
      (appendOnly && field('aof_last_write_status') === 'err') ||
      (snapshots !== false && field('rdb_last_bgsave_status') === 'err'),
    replicas: Number(field('connected_slaves') ?? 0),
  };
}
