#!lua flags=allow-oom
-- Asks for a checkpoint that holds everything committed so far. Any with a number above the answer does.
check_running()
local job = call('HMGET', JOB, 'epoch', 'history')
call('HSET', JOB, 'wanted', job[1] + 1)
return cmsgpack.pack({ tonumber(job[1]), job[2] })
