#!lua flags=allow-oom
--@barrier
--@control
-- A decision of the coordinator, as it concerns one shard. Each part after `fields` may be false: sessions to evict,
-- a tick for the shard's mailboxes, the number of a checkpoint that has ended, and edits of splits' positions.
local session, term, step, fields, evicted, tick, ended, edits = unpack(args)
check_coordinator(session, term)
if not is_new_step(step) then return cmsgpack.pack(true) end

local phase = call('HGET', JOB, 'phase')
in_batches('HSET', JOB, fields)
if call('HGET', JOB, 'phase') ~= phase then call('DEL', REPORTS) end
for _, gone in ipairs(evicted or {}) do evict(gone) end
if tick then
  local frame, first, stop, versions = unpack(tick)
  local frames = {}
  for group = first, stop - 1 do frames[#frames + 1] = { 'group:' .. group, frame } end
  call('HINCRBY', JOB, 'version', 1)
  note_versions(versions)
  append(frames)
end
if edits then
  -- An edit is a task, the position that it must have, and the one that it gets. Either may be false, for none.
  local list, versions = unpack(edits)
  for _, edit in ipairs(list) do
    local task, expected, position = unpack(edit)
    if call('HGET', POSITIONS, task) == expected and not is_held(task) then
      if position then call('HSET', POSITIONS, task, position) else call('HDEL', POSITIONS, task) end
    end
  end
  if #list > 0 then call('HINCRBY', JOB, 'changes', 1) end
  call('HINCRBY', JOB, 'version', 1)
  note_versions(versions)
end
if ended then
  -- A relayed entry must not bring about the cut of a checkpoint that is over.
  call('HSET', JOB, 'epoch', math.max(ended, job_number('epoch')), 'held', 0)
  trim_all()
end
return cmsgpack.pack(true)
