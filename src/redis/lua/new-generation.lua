#!lua flags=allow-oom
-- Starts a generation, which fences every session, if the job record is still the one that the caller judged.
-- Generations follow Redis's clock, so that they do not repeat when the record has gone back in time.
local seen, above, token, fields = unpack(args)

if call('HGET', JOB, 'token') ~= token then
  if (call('HGET', JOB, 'generation') or '') ~= seen then refuse('FENCED', 'another worker is recovering the job') end
  local generation = string.format('%.0f', math.max(now_ms(), above + 1))
  call('DEL', SESSIONS, LEAVING, LEASES, COMMITS, REPORTS)
  call('HDEL', JOB, 'coordinator', 'assignment', 'cut')
  call('HSET', JOB, 'generation', generation, 'token', token, 'step', 0, 'phase', 'idle', 'restoredAt', now_ms())
  call('HINCRBY', JOB, 'assignmentVersion', 1)
  call('HSET', JOB, unpack(fields))
end
return cmsgpack.pack(call('HGET', JOB, 'generation'))
