#!lua flags=allow-oom
-- Asks the coordinator, in the home shard, to replace every checkpoint that holds anything which is deleted by now.
--
-- Arguments: none.
-- Reply: the number of this request. It has been served once the record's `purged` is at least that.
-- Resend: makes a further request, which the same purge or the next one serves.
check_running()
return cmsgpack.pack(call('HINCRBY', JOB, 'purgeWanted', 1))
