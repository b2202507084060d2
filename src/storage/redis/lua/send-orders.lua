#!lua flags=allow-oom
-- Appends a batch of a client's orders, such as to discard dead letters or to resume a key. These orders are what makes
-- room, so they are taken however full the job or Redis is.
--
-- Arguments: those of send.lua.
-- Reply: that of send.lua, with the answer 'taken', 'repeated', or 'stopped' while the job stops with a savepoint.
-- Resend: answers 'repeated' and appends nothing, because the serial number is no longer new.
--@client-batch
return take_batch(false)
