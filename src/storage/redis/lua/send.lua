#!lua
--@batch
-- Takes a client's messages, if the job has room. On a full Redis, Redis itself refuses the script.
return take_batch(true)
