#!lua flags=allow-oom
-- Renews a session that still exists. A lease of 0 ends it, which frees all its leases at once.
local session, lease_ms = unpack(args)

if lease_ms == 0 then
  call('HDEL', SESSIONS, session)
  call('HDEL', COMMITS, session)
  call('SREM', LEAVING, session)
  call('HDEL', CRASHES, session)
elseif call('HEXISTS', SESSIONS, session) == 1 then
  call('HSET', SESSIONS, session, now_ms() + lease_ms)
end
return cmsgpack.pack(true)
