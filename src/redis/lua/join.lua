#!lua flags=allow-oom
--@control
-- Opens a session in one shard, the home shard first, and creates the logs of sinks that are new to the job.
local session, generation, lease_ms, definition, logs = unpack(args)
check_running()
if call('HGET', JOB, 'generation') ~= generation then refuse('FENCED', 'the job has a newer generation') end

local now = now_ms()
if job_number('shard') == 0 then
  evict_expired(now)
  -- This worker may bring new input, so the coordinator must look again before the job counts as finished.
  call('HSET', JOB, 'definition', definition, 'stage', 'running')
end
call('HSET', SESSIONS, session, now + lease_ms)
for _, task in ipairs(logs) do
  if call('HEXISTS', CURSORS, task) == 0 then create_log(task, 0) end
end
return cmsgpack.pack({ now, call('HGET', JOB, 'finishedBy') or '' })
