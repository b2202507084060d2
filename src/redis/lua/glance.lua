#!lua flags=allow-oom
--@control
-- How full a shard is. For the home shard, the poll says so.
check_session(args[1])
return cmsgpack.pack({ job_number('backlog'), job_number('output'), is_out_of_memory() })
