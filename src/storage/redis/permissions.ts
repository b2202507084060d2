import type { Redis } from 'ioredis';
import { SetupError } from '../../base/errors.js';
import { errorReplyOf, isForbidden } from './server-info.js';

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

/** The commands without a key that Keyloom and BullMQ's alarms run. */
export const OTHER_COMMANDS: readonly string[] = words('info ping time');

/** Sample arguments for the ACL check, for the commands whose key is not the first argument. */
const SAMPLES: Record<string, (key: string) => string[]> = {
  eval: (key) => ['', '1', key],
  evalsha: (key) => ['', '1', key],
  xread: (key) => ['streams', key, '0'],
};

// Returns the positions of the commands that the ACL forbids, or as text why scripts cannot work on this server. Redis
// 8 checks a command only with the right number of arguments, so shorter samples are tried in turn. A command that the
// server cannot check at all is left to fail when it is used.
const CHECK_SCRIPT = `#!lua flags=no-writes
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
 * Checks that the user may run every command that a job needs. This must happen before any other script, because Redis
 * keeps what a script wrote before a forbidden command. The check declares `keys`, since ElastiCache Serverless runs no
 * script without a key.
 */
export async function checkPermissions(redis: Redis, keys: string[], shown: string): Promise<void> {
  const key = keys[0]!;
  const names = [...KEY_COMMANDS, ...OTHER_COMMANDS];
  const samples = names.map((name) => [...name.split('|'), ...(SAMPLES[name]?.(key) ?? Array(5).fill(key))]);
  const answer = (await redis
    .eval(CHECK_SCRIPT, keys.length, ...keys, JSON.stringify(samples))
    .catch((error: Error) => {
      if (/^NOPERM .*\bkeys?\b/.test(error.message)) throw forbidden(shown, `it may not use the key ${key}`);
      // Rethrow for the link to handle: other codes, such as those of a busy server or a moving slot, may be transient.
      if (!/^ERR (?!max number of clients)/.test(error.message) || isForbidden(error)) throw error;
      return errorReplyOf(error);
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
