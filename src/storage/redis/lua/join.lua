#!lua flags=allow-oom
-- Opens a session in one shard, and creates the logs of sinks that are new to the job. A worker joins the home shard
-- first.
--
-- Arguments:
--   session, lease_ms  The new session's id, and how long it lasts without a renewal.
--   generation         The generation that the worker's recovery has found. The join is refused in any other.
--   logs               A LogCursor for each sink's output log, with the cursor at which a new log starts.
--   admission          For the home shard: the definition that the worker `found`, the `definition` to store, the
--                      fingerprint of its `code`, whether that `is_upgrade`, and the worker's `capabilities` as JSON.
-- Reply: Redis's time `now`, and the record's `finished_by`.
-- Resend: stores the same again, and accepts the definition that the first call stored. An upgrade is counted as a
--   change twice, which costs at most one more checkpoint.
--@coordination
local session, generation, lease_ms, logs, admission = Args.unpack(args)
check_running()
if call('HGET', JOB, 'generation') ~= generation then refuse('FENCED', 'the job has a newer generation') end

local now = now_ms()
if job_number('shard') == 0 then
  local found, definition, code, is_upgrade, capabilities = Admission.unpack(admission)
  local stored = call('HGET', JOB, 'definition')
  if stored ~= found and stored ~= definition then refuse('FENCED', 'another worker has changed the definition') end
  if is_upgrade then call('HINCRBY', JOB, 'changes', 1) end
  evict_expired(now)
  for _, other in ipairs(call('HKEYS', CAPABILITIES)) do
    if call('HEXISTS', SESSIONS, other) == 0 then call('HDEL', CAPABILITIES, other) end
  end
  call('HSET', CAPABILITIES, session, capabilities)
  -- This worker may bring new input, so the coordinator must look again before the job counts as finished.
  call('HSET', JOB, 'definition', definition, 'code', code, 'stage', 'running')
end
call('HSET', SESSIONS, session, now + lease_ms)
for _, log in ipairs(logs) do
  local task, cursor = LogCursor.unpack(log)
  if call('HEXISTS', CURSORS, task) == 0 then create_log(task, cursor) end
end
return cmsgpack.pack(Reply { now = now, finished_by = call('HGET', JOB, 'finishedBy') or '' })
