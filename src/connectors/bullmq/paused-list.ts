import type { RedisClient } from '../redis-connection.js';
import type { QueueAddress } from './queue.js';

// KEYS: the queue's meta hash, its wait list and its paused list. ARGV: the ends to move from and to.
const SET_ASIDE = `#!lua flags=allow-oom
local paused, version = unpack(redis.call('HMGET', KEYS[1], 'paused', 'version'))
if not paused or redis.call('EXISTS', KEYS[2]) == 0 then return end
if redis.call('EXISTS', KEYS[3]) == 1 then
  while redis.call('LMOVE', KEYS[2], KEYS[3], ARGV[1], ARGV[2]) do end
elseif (tonumber(string.match(version or '', '^bullmq:(%d+)')) or 0) < 6 then
  redis.call('RENAME', KEYS[2], KEYS[3])
end`;

/**
 * Must follow whatever puts jobs in the wait list. BullMQ 5 keeps the jobs of a paused queue in a list of their own,
 * and resumes by renaming that over the wait list, which is where BullMQ 6 puts them. Both versions find them once
 * they are moved to the `front` or `back` of the paused list.
 */
export async function setAsideIfPaused(redis: RedisClient, queue: QueueAddress, end: 'front' | 'back'): Promise<void> {
  const keys = ['meta', 'wait', 'paused'].map((part) => `${queue.prefix}:${queue.name}:${part}`);
  await redis.eval(SET_ASIDE, keys.length, ...keys, ...(end === 'front' ? ['LEFT', 'RIGHT'] : ['RIGHT', 'LEFT']));
}
