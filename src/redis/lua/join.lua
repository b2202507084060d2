#!lua flags=allow-oom
--@control
-- Opens a session, and creates the logs of sinks that are new to the job.
local session, generation, lease_ms, definition, logs = unpack(args)
check_running()
if call('HGET', JOB, 'generation') ~= generation then refuse('FENCED', 'the job has a newer generation') end

local now = now_ms()
evict_expired(now)
call('HSET', SESSIONS, session, now + lease_ms)
for _, task in ipairs(logs) do
  if call('HEXISTS', CURSORS, task) == 0 then create_log(task, 0) end
end
-- This worker may bring new input, so the coordinator must look again before the job counts as finished.
call('HSET', JOB, 'definition', definition, 'stage', 'running')
return cmsgpack.pack({ now, call('HGET', JOB, 'finishedBy') or '' })
