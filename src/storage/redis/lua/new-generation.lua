#!lua flags=allow-oom
-- Starts a generation in one shard, which fences every session, and answers with the generation that the shard is in.
-- The home shard numbers it, if its record is still the one that the caller has `seen`. The number follows Redis's
-- clock, so that it does not repeat when the record has gone back in time. The others are given it, and never go back.
local seen, at_least, token, unless_running, fields = unpack(args)

if call('HGET', JOB, 'token') ~= token then
  local present = call('HGET', JOB, 'generation') or ''
  if seen and present ~= seen then refuse('FENCED', 'another worker is recovering the job') end
  if unless_running and call('HGET', JOB, 'status') == 'running' then refuse('FENCED', 'another worker has recovered the job') end
  if not seen and (tonumber(present) or 0) >= at_least then return cmsgpack.pack({ false, present }) end
  local generation = string.format('%.0f', seen and math.max(now_ms(), at_least) or at_least)
  call('DEL', SESSIONS, LEAVING, LEASES, COMMITS, REPORTS, ABILITIES)
  call('HDEL', JOB, 'coordinator', 'assignment', 'cut', 'held', 'full')
  call('HSET', JOB, 'generation', generation, 'token', token, 'term', 0, 'step', 0, 'phase', 'idle', 'restoredAt', now_ms())
  call('HINCRBY', JOB, 'assignmentVersion', 1)
  call('HSET', JOB, unpack(fields))
end
return cmsgpack.pack({ true, call('HGET', JOB, 'generation') })
