#!lua flags=allow-oom
--@batch
-- Takes orders to retry or discard dead letters, however full the job or Redis is, since they are what makes room.
return take_batch(false)
