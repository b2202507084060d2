#!lua flags=allow-oom
--@control
-- Opens a session in one shard, the home shard first, and creates the logs of sinks that are new to the job.
local session, generation, lease_ms, logs, admission = unpack(args)
check_running()
if call('HGET', JOB, 'generation') ~= generation then refuse('FENCED', 'the job has a newer generation') end

local now = now_ms()
if job_number('shard') == 0 then
  local found, definition, code, is_upgrade, abilities = unpack(admission)
  local stored = call('HGET', JOB, 'definition')
  if stored ~= found and stored ~= definition then refuse('FENCED', 'another worker has changed the definition') end
  if is_upgrade then call('HINCRBY', JOB, 'changes', 1) end
  evict_expired(now)
  for _, other in ipairs(call('HKEYS', ABILITIES)) do
    if call('HEXISTS', SESSIONS, other) == 0 then call('HDEL', ABILITIES, other) end
  end
  call('HSET', ABILITIES, session, abilities)
  -- This worker may bring new input, so the coordinator must look again before the job counts as finished.
  call('HSET', JOB, 'definition', definition, 'code', code, 'stage', 'running')
end
call('HSET', SESSIONS, session, now + lease_ms)
for _, log in ipairs(logs) do
  if call('HEXISTS', CURSORS, log[1]) == 0 then create_log(log[1], log[2]) end
end
return cmsgpack.pack({ now, call('HGET', JOB, 'finishedBy') or '' })
