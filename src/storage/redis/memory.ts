import type { Redis } from 'ioredis';
import type { Link } from './link.js';
import { infoFields } from './server-info.js';

/** What `memory_left()` in lua/memory.lua gives: bytes, `false` without a limit, or `true` if a script cannot tell. */
export type RawRoom = number | boolean;

/** The free memory assumed for a server that hides its limit and is not full. It keeps the commits of sources small. */
const ASSUMED_ROOM_BYTES = 8 * 1024 * 1024;
/** Redis refuses a script without the `allow-oom` flag while it is full. */
const REFUSED_WHEN_FULL = '#!lua\nreturn 0';

/** The bytes left below `maxmemory`: negative past it, and infinite without one. */
export function roomOf(link: Link, raw: RawRoom): number | Promise<number> {
  if (raw === true) return link.call((redis) => askForRoom(redis, link.keys.job));
  return raw === false ? Infinity : raw;
}

/** Redis Cloud and Redis Enterprise allow INFO only outside scripts, and may leave `maxmemory` out of it. */
async function askForRoom(redis: Redis, key: string): Promise<number> {
  const field = infoFields(await redis.info('memory'));
  if (field('maxmemory') !== undefined) {
    const limit = Number(field('maxmemory'));
    return limit > 0
      ? limit - Number(field('used_memory')) + Number(field('mem_not_counted_for_evict') ?? 0)
      : Infinity;
  }
  return redis.eval(REFUSED_WHEN_FULL, 1, key).then(
    () => ASSUMED_ROOM_BYTES,
    (error: Error) => (/\bOOM\b/.test(error.message) ? -1 : Promise.reject(error)),
  );
}
