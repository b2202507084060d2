#!lua flags=allow-oom
--@barrier
--@control
-- One step of a recovery in one shard. Only the worker that started the present generation may take it.
local token, step, action, payload, more = unpack(args)
if call('HGET', JOB, 'token') ~= token then
  if action == 'drop' and call('EXISTS', JOB) == 0 then return cmsgpack.pack(true) end
  refuse('FENCED', 'another worker has taken over the recovery')
end
-- Once the job runs, step numbers are the coordinator's, and this can only be a step that was resent or held up.
local status = call('HGET', JOB, 'status')
if status == 'damaged' then refuse('FENCED', 'Redis has lost data during the recovery') end
if status == 'running' then return cmsgpack.pack(true) end
call('HSET', JOB, 'restoredAt', action == 'give-up' and 0 or now_ms())
if action == 'hold' or action == 'give-up' or not is_new_step(step) then return cmsgpack.pack(true) end

if action == 'clear' or action == 'drop' then
  local keys = call('SMEMBERS', INVENTORY)
  for from = 1, #keys, MAX_ARGUMENTS do call('UNLINK', unpack(keys, from, math.min(from + MAX_ARGUMENTS - 1, #keys))) end
  for _, key in ipairs(payload) do call('UNLINK', key) end
  call('UNLINK', INVENTORY, CURSORS, POSITIONS)
  if action == 'drop' then return cmsgpack.pack(call('UNLINK', JOB)) end
  call('HDEL', JOB, 'watermarks', 'splits', 'released', 'restored', 'slowest', 'wanted', 'promised', 'finishedBy', 'heard')
  call('HDEL', JOB, 'halt', 'publishing', 'savepoint', 'stoppedWith')
  call('HSET', JOB, 'backlog', 0, 'output', 0, 'epoch', 0, 'version', 0)
  -- Redis has no empty hashes, and a missing one must mean loss.
  call('HSET', CURSORS, '', 0)
  call('HSET', POSITIONS, '', '')
elseif action == 'logs' then
  for _, log in ipairs(payload) do create_log(log[1], log[2]) end
  in_batches('HSET', POSITIONS, more)
elseif action == 'data' then
  for _, part in ipairs(payload) do apply_writes(part[1], part[2]) end
  append(more)
elseif action == 'forget' then
  for _, task in ipairs(payload) do
    call('UNLINK', log_key(task))
    call('SREM', INVENTORY, log_key(task))
    call('HDEL', CURSORS, task)
    call('HDEL', POSITIONS, task)
  end
  call('HINCRBY', JOB, 'output', 0 - more)
elseif action == 'amend' then
  in_batches('HSET', JOB, payload)
  call('HINCRBY', JOB, 'changes', 1)
  if more then note_versions(more) else call('HINCRBY', JOB, 'version', 1) end
elseif action == 'finish' then
  audit()
  call('HINCRBY', JOB, 'backlog', more)
  call('HSET', JOB, unpack(payload))
end
return cmsgpack.pack(true)
