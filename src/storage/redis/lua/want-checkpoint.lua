#!lua flags=allow-oom
-- Asks the coordinator for a checkpoint that holds everything committed to this shard so far.
--
-- Arguments: `is_promised`, whether a client will be told that its message is safe. That rules out falling back from
--   this checkpoint to an older one.
-- Reply: the shard's `epoch` and `history`. Any checkpoint with a number above that epoch will do.
-- Resend: asks for the same checkpoint again, or for the next one if there has been a cut in between.
local is_promised = Args.unpack(args)
check_running()
local epoch, history = unpack(call('HMGET', JOB, 'epoch', 'history'))
call('HSET', JOB, 'wanted', epoch + 1)
if is_promised then call('HSET', JOB, 'promised', epoch + 1) end
return cmsgpack.pack(Reply { epoch = tonumber(epoch), history = history })
