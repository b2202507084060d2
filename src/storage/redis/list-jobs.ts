import { Redis, type RedisOptions } from 'ioredis';
import { unlessAborted } from '../../base/async/signal.js';
import { Keys } from './keys.js';
import { handshake } from './server-info.js';
import type { Servers } from './servers.js';

/** The names of the jobs that a Redis holds, sorted. It scans all the keys of all masters. */
export async function listJobs(servers: Servers, signal: AbortSignal): Promise<string[]> {
  const pattern = new Keys('*').job;
  const [before, after] = pattern.split('*') as [string, string];
  const names = new Set<string>();
  const search = async (master: RedisOptions): Promise<void> => {
    const redis = new Redis(master);
    try {
      await unlessAborted(handshake(redis), signal);
      let cursor = '0';
      do {
        const [next, found] = await unlessAborted(redis.scan(cursor, 'MATCH', pattern, 'COUNT', 5000), signal);
        for (const key of found) names.add(key.slice(before.length, -after.length));
        cursor = next;
      } while (cursor !== '0');
    } finally {
      redis.disconnect();
    }
  };
  await unlessAborted(servers.login.refresh(), signal);
  await Promise.all(servers.masters.map(search));
  return [...names].sort();
}
