import type { Redis } from 'ioredis';
import { SetupError } from '../../base/errors.js';
import { isForbidden, replyOf } from './server-info.js';

const words = (text: string): string[] => text.trim().split(/\s+/);

/** What Keyloom and BullMQ's alarms run on a job's keys, in scripts or not. docs/redis.md has it as an ACL rule. */
export const KEY_COMMANDS: readonly string[] = words(`
  eval evalsha del unlink exists get set incr pexpire pttl persist
  hdel hexists hget hgetall hincrby hkeys hlen hmget hmset hscan hset hvals
  sadd scard sismember smembers srandmember srem
  zadd zcard zpopmin bzpopmin zrange zrangebyscore zrem zremrangebyrank zremrangebyscore zrevrange zrevrangebyscore
  zmscore zscan zscore
  llen lpos lpush lrange lrem ltrim rpoplpush
  xadd xgroup|create xgroup|destroy xlen xrange xread xrevrange xtrim
`);

/** What they run that names no key. */
export const OTHER_COMMANDS: readonly string[] = words('info ping time');

/** Sample arguments, where the key is not simply the first. */
const SAMPLES: Record<string, (key: string) => string[]> = {
  eval: (key) => ['', '1', key],
  evalsha: (key) => ['', '1', key],
  xread: (key) => ['streams', key, '0'],
};

// Redis 8 judges a command only with the right number of arguments, so shorter samples are tried in turn. One that the
// server cannot judge at all is left to fail when it is used.
const REFUSED = `#!lua flags=no-writes
local refused = {}
for at, command in ipairs(cjson.decode(ARGV[1])) do
  for words = #command, 1, -1 do
    local judged, allowed = pcall(redis.acl_check_cmd, unpack(command, 1, words))
    if judged and not allowed then refused[#refused + 1] = at end
    if judged then break end
  end
end
if #refused > 0 then return refused end
-- Some services forbid what every job's scripts do: read the clock, pack values, and use a key that is not declared.
local works, trouble = pcall(function()
  redis.call('TIME')
  redis.call('EXISTS', KEYS[1] .. ':undeclared')
  cmsgpack.pack(true)
end)
return works and refused or tostring(type(trouble) == 'table' and trouble.err or trouble)`;

/**
 * Redis keeps what a script wrote before it was refused a command, so all are checked before any script runs. The check
 * declares its keys like any other script: ElastiCache Serverless runs none without.
 */
export async function checkPermissions(redis: Redis, keys: string[], shown: string): Promise<void> {
  const key = keys[0]!;
  const names = [...KEY_COMMANDS, ...OTHER_COMMANDS];
  const samples = names.map((name) => [...name.split('|'), ...(SAMPLES[name]?.(key) ?? Array(5).fill(key))]);
  const answer = (await redis.eval(REFUSED, keys.length, ...keys, JSON.stringify(samples)).catch((error: Error) => {
    if (/^NOPERM .*\bkeys?\b/.test(error.message)) throw forbidden(shown, `it may not use the key ${key}`);
    // Errors with another code pass, as those of a server that is busy or of a slot that is moving.
    if (!/^ERR (?!max number of clients)/.test(error.message) || isForbidden(error)) throw error;
    return replyOf(error);
  })) as number[] | string;
  if (typeof answer === 'string')
    throw new SetupError(
      `Redis at ${shown} cannot run a job's scripts (${answer.replace(/\.$/, '')}): see "Managed services" in Keyloom's docs/redis.md.`,
    );
  if (answer.length > 0) throw forbidden(shown, `it may not run ${answer.map((at) => names[at - 1]).join(', ')}`);
}

export function forbidden(shown: string, reason: string): SetupError {
  return new SetupError(
    `The user of Redis at ${shown} lacks a permission (${reason}): give it the ACL rule in Keyloom's docs/redis.md.`,
  );
}
