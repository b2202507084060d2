#!lua flags=allow-oom
-- Starts a generation in one shard. That ends every session, lease and term there, and so fences all older writers.
-- The home shard numbers the generation by Redis's clock, so that a number is not used again when the record has gone
-- back in time. The other shards are given that number, and never go back to a lower one.
--
-- Arguments:
--   seen            For the home shard: the generation that the caller has read. The call is refused in any other.
--                   False for the other shards.
--   at_least        The lowest number that the home shard may choose, or the number itself for the other shards.
--   token           A random id of this recovery, which restore.lua checks.
--   unless_running  Whether to refuse if the job runs, because another worker has finished a recovery meanwhile.
--   fields          Names and values to set in the job record.
-- Reply: `is_taken`, false if the shard is in this or a later generation already, and the `generation` that it is in.
-- Resend: writes nothing, because the record has the token already.
local seen, at_least, token, unless_running, fields = Args.unpack(args)

if call('HGET', JOB, 'token') ~= token then
  local present = call('HGET', JOB, 'generation') or ''
  if seen and present ~= seen then refuse('FENCED', 'another worker is recovering the job') end
  if unless_running and call('HGET', JOB, 'status') == 'running' then refuse('FENCED', 'another worker has recovered the job') end
  if not seen and (tonumber(present) or 0) >= at_least then
    return cmsgpack.pack(Reply { is_taken = false, generation = present })
  end
  local generation = string.format('%.0f', seen and math.max(now_ms(), at_least) or at_least)
  call('DEL', SESSIONS, LEAVING, LEASES, COMMITS, REPORTS, CAPABILITIES)
  call('HDEL', JOB, 'coordinator', 'assignment', 'cut', 'held', 'full')
  call('HSET', JOB, 'generation', generation, 'token', token, 'term', 0, 'step', 0, 'phase', 'idle', 'restoredAt', now_ms())
  call('HINCRBY', JOB, 'assignmentVersion', 1)
  call('HSET', JOB, unpack(fields))
end
return cmsgpack.pack(Reply { is_taken = true, generation = call('HGET', JOB, 'generation') })
