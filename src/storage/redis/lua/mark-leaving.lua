#!lua flags=allow-oom
-- Marks a session as leaving, unless it is the last one that is not. Of workers that stop together, one is told so.
local session = args[1]
check_session(session)

if call('HLEN', SESSIONS) - call('SCARD', LEAVING) > 1 then call('SADD', LEAVING, session) end
return cmsgpack.pack(call('SISMEMBER', LEAVING, session) == 1)
