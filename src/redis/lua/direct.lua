#!lua flags=allow-oom
--@control
-- A decision of the coordinator: sets fields of the job record, and appends `tick` to every mailbox.
local session, step, fields, tick = unpack(args)
check_coordinator(session)
if not is_new_step(step) then return cmsgpack.pack(true) end

local phase = call('HGET', JOB, 'phase')
call('HSET', JOB, unpack(fields))
if call('HGET', JOB, 'phase') ~= phase then
  call('DEL', REPORTS)
  if phase == 'upload' then trim_all() end
end
if tick then
  local frames = {}
  for group = 1, job_number('keyGroups') do frames[group] = { 'group:' .. (group - 1), tick } end
  append(frames)
end
return cmsgpack.pack(true)
