#!lua flags=allow-oom
-- Lists the shard's inventory, so that an owner knows which tables to scan for a checkpoint.
--
-- Arguments: the `session`.
-- Reply: the shard's `epoch`, and the names of all `keys` that hold its tables and logs.
-- Resend: it only reads.
local session = Args.unpack(args)
check_session(session)
return cmsgpack.pack(Reply { epoch = job_number('epoch'), keys = call('SMEMBERS', INVENTORY) })
