import type { RedisClient } from '../redis-connection.js';
import type { QueueAddress } from './queue.js';

// If the queue is paused in BullMQ 5's way, moves its wait list into its paused list.
const MOVE_TO_PAUSED = `#!lua flags=allow-oom
local metaKey, waitKey, pausedKey = KEYS[1], KEYS[2], KEYS[3]
local fromEnd, toEnd = ARGV[1], ARGV[2]
local paused, version = unpack(redis.call('HMGET', metaKey, 'paused', 'version'))
if not paused or redis.call('EXISTS', waitKey) == 0 then return end
if redis.call('EXISTS', pausedKey) == 1 then
  while redis.call('LMOVE', waitKey, pausedKey, fromEnd, toEnd) do end
elseif (tonumber(string.match(version or '', '^bullmq:(%d+)')) or 0) < 6 then
  redis.call('RENAME', waitKey, pausedKey)
end`;

/**
 * Call this after anything that puts jobs in the wait list. BullMQ 6 puts them there even while the queue is paused.
 * BullMQ 5 keeps a paused queue's jobs in the paused list, and resumes by renaming that list over the wait list, which
 * would lose them. Both versions find the jobs once they are at the `front` or `back` of the paused list.
 */
export async function moveWaitingIfPaused(
  redis: RedisClient,
  queue: QueueAddress,
  end: 'front' | 'back',
): Promise<void> {
  const keys = ['meta', 'wait', 'paused'].map((part) => `${queue.prefix}:${queue.name}:${part}`);
  await redis.eval(MOVE_TO_PAUSED, keys.length, ...keys, ...(end === 'front' ? ['LEFT', 'RIGHT'] : ['RIGHT', 'LEFT']));
}
