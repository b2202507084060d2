#!lua flags=allow-oom
-- Stores a worker's report on its part in a phase of a checkpoint, unless that phase is over.
--
-- Arguments: the `session`, the number of the `checkpoint`, the `phase`, and the encoded `report`.
-- Reply: true.
-- Resend: stores the same report again, or nothing if the phase is over by then.
local session, checkpoint, phase, report = Args.unpack(args)
check_session(session)

if job_number('checkpoint') == checkpoint and call('HGET', JOB, 'phase') == phase then
  call('HSET', REPORTS, session, report)
end
return cmsgpack.pack(true)
