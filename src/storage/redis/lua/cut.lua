#!lua flags=allow-oom
-- Cuts one shard for a checkpoint, unless a relay entry from a shard that has cut has triggered that already.
--
-- Arguments: the coordinator's `session`, `term` and `step` number, and the number of the `checkpoint`.
-- Reply: the shard's newest Cut, still packed, or false without one. The caller checks that it is of this checkpoint.
-- Resend: returns the stored cut, because the step number is no longer new.
--@barrier
--@coordination
local session, term, step, checkpoint = Args.unpack(args)
check_coordinator(session, term)

if is_new_step(step) then cut_unless_done(checkpoint) end
return cmsgpack.pack(call('HGET', JOB, 'cut'))
