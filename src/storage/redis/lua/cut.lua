#!lua flags=allow-oom
--@barrier
--@control
-- The coordinator's request for a shard's cut, which a relay may have brought about already.
local session, term, step, checkpoint = unpack(args)
check_coordinator(session, term)

if is_new_step(step) then cut_unless_done(checkpoint) end
return cmsgpack.pack(call('HGET', JOB, 'cut'))
