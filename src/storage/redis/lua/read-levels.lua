#!lua flags=allow-oom
--@memory
-- How full a shard is. For the home shard, the poll says so.
check_session(args[1])
return cmsgpack.pack({ job_number('backlog'), job_number('output'), memory_left(), job_number('deadLetterBytes') })
