#!lua flags=allow-oom
--@control
-- The cut of a checkpoint: raises the epoch, and records where every log and split stands and who owns it.
local session, step, checkpoint = unpack(args)
check_coordinator(session)

if is_new_step(step) then
  audit()
  local job = call('HMGET', JOB, 'changes', 'watermarks', 'splits', 'definition')
  local cut = { checkpoint, tonumber(job[1]), trim_all(), call('HGETALL', POSITIONS), call('HGETALL', LEASES), job[2], job[3], job[4] }
  call('HSET', JOB, 'epoch', checkpoint, 'phase', 'upload', 'cut', cmsgpack.pack(cut))
  call('DEL', REPORTS)
end
return cmsgpack.pack(call('HGET', JOB, 'cut'))
