#!lua flags=allow-oom
--@batch
-- Takes orders about dead letters or damaged state, however full the job or Redis is, since they are what makes room.
return take_batch(false)
