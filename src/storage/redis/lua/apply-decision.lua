#!lua flags=allow-oom
-- Applies one decision of the coordinator to one shard.
--
-- Arguments:
--   session, term, step  The coordinator, its term, and the number of this decision within the term.
--   fields               Names and values to set in the job record. A change of `phase` deletes the workers' reports.
--   evicted              Optional: sessions that the home shard has ended.
--   tick                 Optional: a frame of watermarks for every mailbox of the shard.
--   ended_checkpoint     Optional: the number of a checkpoint that is complete or given up.
--   edits                Optional: changes to the stored positions of splits.
-- Reply: true.
-- Resend: ignored, because its step number is no longer new.
--@barrier
--@coordination
local session, term, step, fields, evicted, tick, ended_checkpoint, edits = Args.unpack(args)
check_coordinator(session, term)
if not is_new_step(step) then return cmsgpack.pack(true) end

local phase = call('HGET', JOB, 'phase')
in_batches('HSET', JOB, fields)
if call('HGET', JOB, 'phase') ~= phase then call('DEL', REPORTS) end
for _, gone in ipairs(evicted or {}) do evict(gone) end
if tick then
  local frame, first, stop, versions = Tick.unpack(tick)
  local frames = {}
  for group = first, stop - 1 do frames[#frames + 1] = LogFrame { task = 'group:' .. group, frame = frame } end
  call('HINCRBY', JOB, 'version', 1)
  note_versions(versions)
  append(frames)
end
if edits then
  local list, versions = PositionEdits.unpack(edits)
  for _, edit in ipairs(list) do
    -- `expected` and `position` are false for "no position". A split that has a reader is left alone.
    local task, expected, position = PositionEdit.unpack(edit)
    if call('HGET', POSITIONS, task) == expected and not is_held(task) then
      if position then call('HSET', POSITIONS, task, position) else call('HDEL', POSITIONS, task) end
    end
  end
  if #list > 0 then call('HINCRBY', JOB, 'changes', 1) end
  call('HINCRBY', JOB, 'version', 1)
  note_versions(versions)
end
if ended_checkpoint then
  -- Raising the epoch keeps a late relay entry from triggering the cut of a checkpoint that is over.
  call('HSET', JOB, 'epoch', math.max(ended_checkpoint, job_number('epoch')), 'held', 0)
  trim_all()
end
return cmsgpack.pack(true)
