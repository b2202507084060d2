import { Keys } from './keys.js';
import { Link } from './link.js';
import type { Servers } from './servers.js';

/** The names of the jobs that a Redis holds, sorted. It walks over all of that Redis's keys. */
export async function listJobs(servers: Servers, signal: AbortSignal): Promise<string[]> {
  const keys = new Keys('*');
  const [before, after] = keys.job.split('*') as [string, string];
  const link = new Link({ servers, keys, signal });
  const names = new Set<string>();
  let cursor = '0';
  do {
    const [next, found] = await link.call((redis) => redis.scan(cursor, 'MATCH', keys.job, 'COUNT', 5000));
    for (const key of found) names.add(key.slice(before.length, -after.length));
    cursor = next;
  } while (cursor !== '0');
  return [...names].sort();
}
