#!lua
-- Appends a batch of a client's messages to the mailboxes, if the job has room. The script lacks the flag `allow-oom`,
-- so a Redis that is at its maxmemory refuses it.
--
-- Arguments:
--   client, serial     The client's id, and the rising number of this batch.
--   history            The job record's `history` as the client knows it. The batch is refused after a restore.
--   max_backlog_bytes  The job's limit on its backlog and on its output.
--   frames             A list of LogFrame.
--   last_reply_read    Optional: the id of the last reply that the client has read. Older replies are trimmed.
-- Reply: 'taken', 'repeated', 'full', or 'stopped' while the job stops with a savepoint.
-- Resend: answers 'repeated' and appends nothing, because the serial number is no longer new.
--@client-batch
return take_batch(true)
