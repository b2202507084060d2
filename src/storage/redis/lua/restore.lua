#!lua flags=allow-oom
-- Takes one step of a recovery, an upgrade or a reset in one fenced shard. Only the worker that started the shard's
-- generation may do so.
--
-- Arguments: the `token` that new-generation.lua was given, a rising `step` number, an `action`, and what that takes:
--   hold     Renews the recovery's lease, as every other action but 'give-up' does too.
--   give-up  Lets another worker take the recovery over at once.
--   clear    Deletes the shard's data: all that the inventory lists, and `keys`.
--   drop     The same, and deletes the job record too.
--   logs     Creates `logs`, a list of LogCursor, and stores `positions`, tasks and values in turn.
--   data     Applies `groups`, a list of GroupWrites, and appends `frames`, a list of LogFrame.
--   forget   Deletes the logs and positions of `tasks`, whose undelivered output took `output_bytes`.
--   amend    Sets `fields` in the job record. Notes the `versions` of all shards, or without those raises its own.
--   finish   Checks the inventory, adds the stashes' `backlog_bytes`, and sets `fields`, which let the job run.
-- Reply: true.
-- Resend: ignored, because its step number is no longer new, the job runs, or the record has been dropped.
--@barrier
--@coordination
local token, step, action = Args.unpack(args)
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
  local keys = Args.unpack(args)
  local listed = call('SMEMBERS', INVENTORY)
  for from = 1, #listed, MAX_ARGUMENTS do call('UNLINK', unpack(listed, from, math.min(from + MAX_ARGUMENTS - 1, #listed))) end
  for _, key in ipairs(keys) do call('UNLINK', key) end
  call('UNLINK', INVENTORY, CURSORS, POSITIONS)
  if action == 'drop' then
    call('UNLINK', JOB)
    return cmsgpack.pack(true)
  end
  call('HDEL', JOB, 'watermarks', 'splits', 'released', 'restored', 'slowest', 'wanted', 'promised', 'finishedBy', 'heard')
  call('HDEL', JOB, 'halt', 'publishing', 'savepoint', 'stoppedWith', 'fullKeys', 'rebase')
  call('HSET', JOB, 'backlog', 0, 'output', 0, 'epoch', 0, 'version', 0)
  -- Redis deletes an empty hash, and a missing one must mean lost data, so each gets a placeholder field.
  call('HSET', CURSORS, '', 0)
  call('HSET', POSITIONS, '', '')
elseif action == 'logs' then
  local logs, positions = Args.unpack(args)
  for _, log in ipairs(logs) do create_log(log[LogCursor.task], log[LogCursor.cursor]) end
  in_batches('HSET', POSITIONS, positions)
elseif action == 'data' then
  local groups, frames = Args.unpack(args)
  for _, part in ipairs(groups) do apply_writes(part[GroupWrites.group], part[GroupWrites.writes]) end
  append(frames)
elseif action == 'forget' then
  local tasks, output_bytes = Args.unpack(args)
  for _, task in ipairs(tasks) do
    call('UNLINK', log_key(task))
    call('SREM', INVENTORY, log_key(task))
    call('HDEL', CURSORS, task)
    call('HDEL', POSITIONS, task)
  end
  call('HINCRBY', JOB, 'output', 0 - output_bytes)
elseif action == 'amend' then
  local fields, versions = Args.unpack(args)
  in_batches('HSET', JOB, fields)
  call('HINCRBY', JOB, 'changes', 1)
  if versions then note_versions(versions) else call('HINCRBY', JOB, 'version', 1) end
elseif action == 'finish' then
  local fields, backlog_bytes = Args.unpack(args)
  audit()
  call('HINCRBY', JOB, 'backlog', backlog_bytes)
  call('HSET', JOB, unpack(fields))
end
return cmsgpack.pack(true)
