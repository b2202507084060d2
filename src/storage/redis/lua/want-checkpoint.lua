#!lua flags=allow-oom
-- Asks for a checkpoint that holds everything committed to this shard so far. Any with a number above the answer does.
-- With `promises`, someone will be told that their message is safe, which rules out falling back to an older one.
local promises = args[1]
check_running()
local job = call('HMGET', JOB, 'epoch', 'history')
call('HSET', JOB, 'wanted', job[1] + 1)
if promises then call('HSET', JOB, 'promised', job[1] + 1) end
return cmsgpack.pack({ tonumber(job[1]), job[2] })
