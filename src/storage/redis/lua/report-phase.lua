#!lua flags=allow-oom
-- A worker's word on its part of a checkpoint's present phase.
local session, checkpoint, phase, report = unpack(args)
check_session(session)

if job_number('checkpoint') == checkpoint and call('HGET', JOB, 'phase') == phase then
  call('HSET', REPORTS, session, report)
end
return cmsgpack.pack(true)
