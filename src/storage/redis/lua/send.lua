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
--   keys               Optional: the cells that the frames are for, as a list of FieldRequest.
-- Reply: whether the shard `has_full_keys`, the `full_keys` among `keys` as a list of FullKey, and an `answer`: 'taken',
--   'repeated', 'full', 'stopped' while the job stops with a savepoint, or 'dropped'. A batch is dropped for good if one
--   of its keys is full, or if some key is full and the batch does not name its keys.
-- Resend: answers 'repeated' or 'dropped' and appends nothing, because the serial number is no longer new.
--@client-batch
return take_batch(true)
