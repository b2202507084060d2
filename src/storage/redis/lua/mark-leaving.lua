#!lua flags=allow-oom
-- Marks a session as leaving, unless no other session would stay. Of workers that stop together, exactly one thus
-- learns that it is the last, and takes a final checkpoint.
--
-- Arguments: the `session`.
-- Reply: whether the session is marked. False means that it is the last.
-- Resend: a session that is marked stays marked.
local session = Args.unpack(args)
check_session(session)

if call('HLEN', SESSIONS) - call('SCARD', LEAVING) > 1 then call('SADD', LEAVING, session) end
return cmsgpack.pack(call('SISMEMBER', LEAVING, session) == 1)
